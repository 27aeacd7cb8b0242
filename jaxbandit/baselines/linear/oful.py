"""Abbasi-Yadkori, Pal and Szepesvari, 2011."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import NonNegative, Positive
from jaxbandit.baselines.linear._ellipsoid import Ellipsoid
from jaxbandit.baselines.linear._optimism import Optimistic, choose, first_least
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.policies.base import About


class State(NamedTuple):
    arm: Array
    sound: Array
    ellipsoid: Ellipsoid
    log_determinant: CompensatedSum  # of V / ridge


class OFUL(Optimistic):
    r"""OFUL, or LinUCB (Abbasi-Yadkori, Pal and Szepesvari, NeurIPS 2011).

    It has no guarantee under heavy tails. With :math:`V = \lambda I + \sum x x^\top`, it plays the
    arm with the least :math:`\langle x, V^{-1} \sum y x \rangle - \beta \|x\|_{V^{-1}}`, where

    .. math::
        \beta = \sqrt\lambda S + R \sqrt{2 \log(1/\delta) + \log\det(V / \lambda)}

    The rule was checked against public code at lambda = 1, not against the paper.

    `info` has the `estimates` and `widths` [K] that choose the next arm.

    Args:
        features: [K, d], one row an arm. Columns may be dependent.
        noise_level: R, the sub-Gaussian scale of the noise.
        parameter_bound: S >= ||theta||; by default one that holds if no |mean| is over 1.
        ridge: lambda.
        delta: the probability that the confidence bounds may fail.
        radius_scale: multiplies beta.

    >>> policy = jb.baselines.OFUL([[1, 0], [0, 1]], noise_level=0.1)
    >>> state, info = jax.jit(policy.update)(policy.init(), 0, 1.0)
    >>> print(info["estimates"].round(2), policy.probabilities(state))
    [0.5 0. ] [0. 1.]
    """

    _: KW_ONLY
    noise_level: NonNegative = 1.0
    ridge: Positive = 1.0

    _about = About(
        regime="stochastic",
        knows="noise level, norm of theta",
        assumes="sub-Gaussian noise, linear means",
        regret="d T^(1/2) log T",
        cost="K d",
        source="Abbasi-Yadkori, Pal, Szepesvari 2011",
        caveats="No guarantee under heavy tails. Checked against public code, at ridge 1 only.",
    )

    def init(self) -> State:
        ellipsoid = Ellipsoid.start(self.features, self.ridge, fits=1)
        arm = first_least(-ellipsoid.deviations())
        return State(arm, jnp.array(True), ellipsoid, CompensatedSum.zeros())

    def _update(
        self, state: State, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[State, dict]:
        gain = jnp.log1p(jnp.square(state.ellipsoid.vector(arm)).sum())
        state = state._replace(
            ellipsoid=state.ellipsoid.add(arm, losses=loss[None]),
            log_determinant=state.log_determinant.add(gain),
        )
        estimates, widths = self._assess(state)
        arm, is_finite = choose(estimates, widths, loss)
        state = state._replace(arm=arm, sound=state.sound & is_finite)
        return state, {"estimates": estimates, "widths": widths}

    def _assess(self, state: State) -> tuple[Array, Array]:
        ellipsoid, log_determinant = state.ellipsoid, state.log_determinant.value
        noise = self.noise_level * jnp.sqrt(log_determinant - 2 * jnp.log(self.delta))
        radius = self.radius_scale * (self.ridge**0.5 * self.parameter_bound + noise)
        return ellipsoid.predict(ellipsoid.fits()[:, 0]), radius * ellipsoid.deviations()
