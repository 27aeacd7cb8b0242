"""FTRL with the Shannon entropy: exponential weights."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit.numerics.powers import exp2


class ShannonSolution(NamedTuple):
    """q_a in proportion to exp(-gaps_a / beta)."""

    q: Array


def solve_shannon(gaps: Array, beta: float | Array) -> ShannonSolution:
    """Minimise <gaps, q> + beta sum(q log q), for cumulative losses less their minimum."""
    weights = exp2(-(math.log2(math.e) / jnp.asarray(beta, float)) * gaps)
    return ShannonSolution(weights * (1 / weights.sum()))
