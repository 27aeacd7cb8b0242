"""Wang, Zhang, Zhao and Zhou, 2025."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit.baselines.arguments import Positive, Probability
from jaxbandit.baselines.linear._ellipsoid import Ellipsoid, matmul
from jaxbandit.baselines.linear._huber import HuberRegression
from jaxbandit.baselines.linear._optimism import choose, first_least
from jaxbandit.baselines.linear._spectral import step_into_ball
from jaxbandit.core.pytree import DERIVED
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.policies.base import About


class State(NamedTuple):
    arm: Array
    sound: Array
    round: Array  # the coming round, from 1
    ellipsoid: Ellipsoid
    parameter: CompensatedSum  # theta
    axes: Array  # a warm start for the projection


class HvtUCB(HuberRegression):
    r"""Hvt-UCB (Wang, Zhang, Zhao and Zhou, arXiv:2503.00419): one-pass Huber regression.

    With L the length of the longest arm, and :math:`u = \|x\|_{V^{-1}}` for the arm played:

    .. math::
        q &= 1/\epsilon - 1/2, \quad G = \log(2 T^2 / \delta), \quad \nu = c^{1/\epsilon} \\
        \kappa &= d \log(1 + L^2 T / (s_{\min}^2 \lambda \alpha d)) \\
        \tau_0 &= \sqrt{2 \kappa} \log(3T)^q / G^{1/\epsilon} \\
        \beta_t &= 107 G \tau_0 t^q + \sqrt{\lambda (2 + 4 S^2)} \\
        s &= \max(\nu, s_{\min}, u \sqrt{2 \beta_{t-1} / (\tau_0 \sqrt\alpha t^q)}) \\
        \tau &= \tau_0 t^q \sqrt{1 + w^2} / w, \quad w = u / (\sqrt\alpha s) \\
        V &\gets V + x x^\top / (\alpha s^2) \\
        \theta &\gets \theta
            + V^{-1} x \operatorname{clip}((y - \langle x, \theta \rangle) / s, \tau) / s \\
        &\text{and projected on } \|\theta\| \le S \text{ in the norm of } V

    It plays the arm with the least <x, theta> - beta ||x||_(V^-1). These are the constants of the
    theorem, checked against the first author's code and once against the paper; the authors'
    experiments use another rule. One nu serves all rounds. The rule depends on the unit of loss.
    For epsilon < 2, beta_0 is small, so the first sample has far more weight than the next ones.

    For arms whose features change from round to round, use `ContextualHvtUCB`.

    `info` has the `estimates` and `widths` [K] that choose the next arm, and whether the round was
    `clipped` or `projected`.

    Args:
        features, epsilon, sigma, horizon, central_moment, parameter_bound: as in `MENU`.
        ridge: lambda; by default d.
        least_deviation: s_min; by default 1/sqrt(T).
        damping: alpha.
        delta: the confidence bounds hold with probability 1 - 4 delta; by default 1/(8T).
        radius_scale: multiplies beta, in the choice of arm and in s.
    """

    _: KW_ONLY
    delta: Probability = DERIVED
    damping: Positive = 4.0

    _about = About(
        regime="stochastic",
        knows="epsilon, sigma, T",
        assumes="central moment, linear means",
        regret="d T^(1/e), up to logs",
        cost="K d; d^3 more to project",
        source="Wang, Zhang, Zhao, Zhou 2025",
        caveats="The theorem's constants, which hold with probability 1 - 4 delta; the authors' "
        "experiments use another rule. One moment bound serves all rounds.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._default("delta", 1 / (8 * self.horizon))
        confidence, _ = self._prepare(self._dimension, self.damping)
        self._set(
            _radius_slope=107 * confidence * self._first_threshold,
            _radius_offset=(self.ridge * (2 + 4 * self.parameter_bound**2)) ** 0.5,
        )

    def init(self) -> State:
        ellipsoid = Ellipsoid.start(self.features, self.ridge, with_root=True)
        arm = first_least(-ellipsoid.deviations())
        parameter, axes = CompensatedSum.zeros(self._dimension), jnp.eye(self._dimension)
        return State(arm, jnp.array(True), jnp.int32(1), ellipsoid, parameter, axes)

    def _update(
        self, state: State, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[State, dict]:
        state, events = self._learn(state, jnp.asarray(self.features), arm, loss)
        estimates, widths = self._assess(state)
        arm, is_finite = choose(estimates, widths, loss)
        state = state._replace(arm=arm, sound=state.sound & is_finite)
        return state, {"estimates": estimates, "widths": widths, **events}

    def _assess(self, state: State) -> tuple[Array, Array]:
        return self._assess_arms(state, jnp.asarray(self.features))

    # The rule for changing arms calls these two as well, with the features of its round.

    def _assess_arms(self, state: State, features: Array) -> tuple[Array, Array]:
        widths = self._radius(state.round - 1) * state.ellipsoid.deviations()
        return matmul(features, state.parameter.value), widths

    def _learn(self, state: State, features: Array, arm: Array, loss: Array) -> tuple[State, dict]:
        """One step of the regression. The next arm is not chosen yet."""
        deviation, root_damping = jnp.linalg.norm(state.ellipsoid.vector(arm)), self.damping**0.5
        threshold = self._first_threshold * self._growth(state.round)
        caution = jnp.sqrt(2 * self._radius(state.round - 1) / (threshold * root_damping))
        scale = jnp.maximum(self._floor, deviation * caution)
        limit = self._limit(state.round, scale, deviation / (root_damping * scale))

        ellipsoid = state.ellipsoid.add(arm, 1 / (self.damping * scale**2))
        residual = loss - (features[arm] * state.parameter.value).sum()
        pull = jnp.clip(residual, -limit, limit) / scale**2
        step = pull * ellipsoid.parameter(ellipsoid.vector(arm))
        back, axes = step_into_ball(
            state.parameter.value + step, self.parameter_bound, ellipsoid.root_matrix(), state.axes
        )
        parameter = state.parameter.add(step + back)
        state = State(state.arm, state.sound, state.round + 1, ellipsoid, parameter, axes)
        return state, {"clipped": jnp.abs(residual) > limit, "projected": (back != 0).any()}
