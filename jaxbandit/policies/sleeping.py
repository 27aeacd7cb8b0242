"""Renormalising a distribution that may be too small for floats on every available arm."""

import jax.numpy as jnp
from jax import Array

from jaxbandit.policies.base import renormalised


def leader_among(p: Array, scaled_loss: Array, available: Array) -> Array:
    """FTRL's distribution `p`, given that the arm is available.

    If the leading arms sleep, p may have underflowed to 0 on all the others. Those then get the
    weights exp(-scaled_loss), for `scaled_loss` the cumulative loss times the learning rate. For
    exponential weights that is the exact answer, and for any FTRL it keeps the order of the arms.
    """
    limits = jnp.finfo(p.dtype)
    has_underflowed = jnp.where(available, p, 0).sum() < float(limits.tiny / limits.eps)
    behind = jnp.maximum(scaled_loss - jnp.where(available, scaled_loss, jnp.inf).min(), 0)
    return renormalised(jnp.where(has_underflowed, jnp.exp(-behind), p), available)
