"""Phased elimination in the style of Tajdini, Scarlett and Jamieson, 2025."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.baselines.arguments import Epsilon, Positive, Probability
from jaxbandit.baselines.base import Linear
from jaxbandit.baselines.linear._subset_design import SLACK, subset_design
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.whitening import products_with
from jaxbandit.policies.base import About

# The largest float32 that an int32 holds. A phase this long outlasts the round counter.
_LONGEST_PHASE = 2.0**31 - 128


class State(NamedTuple):
    phase: Array  # from 1
    length: Array
    played: Array  # rounds of this phase
    threshold: Array
    active: Array  # [K]
    design: Array  # [K]
    vectors: Array  # [d, K], the active arms whitened under the design
    totals: CompensatedSum  # [K]
    sound: Array


class MEDPEVariant(Linear):
    r"""Phased elimination, after MED-PE (Tajdini, Scarlett and Jamieson, arXiv:2506.04775).

    This is not that paper's rule, which could not be confirmed. It has a G-optimal design in place
    of the moment-based one, no ridge, no linear program, and constants of its own. It needs no
    horizon. With d the rank of the features and losses in units of sigma^(1/epsilon), phase l is:

    .. math::
        p &= \text{a design on the active arms, within 1% of G-optimal} \\
        S &= \sum_a p_a x_a x_a^\top, \quad M = (1.01 d)^{\epsilon/2},
            \quad G = \log(2 K l (l + 1) / \delta) \\
        n &= \lceil G (4 \cdot 2^l M^{1/\epsilon})^{\epsilon/(\epsilon - 1)} \rceil \\
        W_a &= \text{the mean of } x_a^\top S^+ x y \text{ over $n$ draws from $p$,
            each zeroed if over } (M n / G)^{1/\epsilon}

    It keeps the arms with W_a <= min W + 2^(1-l). By Bernstein's inequality every W_a of every
    phase is within 2^-l of its mean, with probability 1 - delta. M and G do not shrink with the
    active set, so that all runs solve their designs in the same rounds.

    A loss from an earlier phase is multiplied by its arm's probability now over that when it was
    drawn, which keeps W unbiased. A log's play of an arm of probability 0 is left out.

    `info` has the `phase` of the coming round, its `active` arms [K], and whether a term of this
    round was `clipped`.

    Args:
        features: [K, columns], one row an arm. Columns may be dependent or badly scaled.
        epsilon: the order of the bounded moment, in (1, 2].
        sigma: the bound on E|loss|^epsilon.
        delta: the probability that the confidence bounds may fail.
        radius_scale: multiplies the confidence width, which is the 4 in n. Phases shorten by its
            power epsilon/(epsilon - 1).
    """

    epsilon: Epsilon
    sigma: Positive
    _: KW_ONLY
    delta: Probability = 0.05
    radius_scale: Positive = 1.0

    _knobs = ("radius_scale",)
    _about = About(
        regime="stochastic",
        knows="epsilon, sigma",
        assumes="raw moment, linear means",
        regret="(log K)^(1-1/e) d^(1/2) T^(1/e), up to log log T",
        cost="K d, and a design a phase",
        source="after Tajdini, Scarlett, Jamieson 2025",
        caveats="Not the published MED-PE, which is unconfirmed: it has a G-optimal design, no "
        "ridge, no linear program, and constants of its own.",
    )

    def init(self) -> State:
        return self._begin(jnp.int32(1), jnp.ones(self.num_arms, bool), jnp.array(True))

    def probabilities(self, state: State) -> Array:
        return self._checked(state).design

    def _probabilities_among(self, state: State, available: Array) -> Array:
        self._refuse_sleeping_arms(
            "it eliminates arms for good, and draws the rest from a fixed design", "TOFU or HvtUCB"
        )

    def _update(
        self, state: State, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[State, dict]:
        p = self._played_probabilities(state)[arm] if probability is None else probability
        weight = jnp.where(p > 0, state.design[arm] / p, 0)
        terms = products_with(state.vectors, arm) * (
            weight * loss / self.sigma ** (1 / self.epsilon)
        )
        clipped = jnp.abs(terms) > state.threshold
        state = state._replace(
            played=jnp.where(p > 0, state.played + 1, state.played),
            totals=state.totals.add(jnp.where(clipped, 0, terms)),
            sound=state.sound & jnp.isfinite(loss),
        )
        # A loop of one turn, because a user's jax.vmap would run a cond's branch in every round.
        state = lax.while_loop(lambda state: state.played == state.length, self._eliminate, state)
        return state, {"phase": state.phase, "active": state.active, "clipped": clipped.any()}

    def _eliminate(self, state: State) -> State:
        means = jnp.where(state.active, state.totals.value / state.length.astype(float), jnp.inf)
        active = means <= means.min() + jnp.exp2(1 - state.phase.astype(float))
        return self._begin(state.phase + 1, active, state.sound)

    def _begin(self, phase: Array, active: Array, sound: Array) -> State:
        design, vectors = subset_design(self._geometry.vectors, active)
        number, spread = phase.astype(float), jnp.sqrt(SLACK * self._geometry.dimension)
        confidence = jnp.log(2 * self.num_arms * number * (number + 1) / self.delta)
        # As epsilon nears 1 the power overflows, and the cap takes over.
        ratio = 4 * self.radius_scale * jnp.exp2(number) * spread
        length = jnp.ceil(confidence * ratio ** (self.epsilon / (self.epsilon - 1)))
        length = jnp.clip(length, 1, _LONGEST_PHASE)
        return State(
            phase=phase,
            length=length.astype(jnp.int32),
            played=jnp.int32(0),
            threshold=spread * (length / confidence) ** (1 / self.epsilon),
            active=active,
            design=design,
            vectors=vectors,
            totals=CompensatedSum.zeros(self.num_arms),
            sound=sound & jnp.isfinite(design).all(),
        )
