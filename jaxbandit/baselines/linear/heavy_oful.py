"""Huang, Zhong, Wang and Yang, 2023."""

from dataclasses import KW_ONLY, field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import norm

from jaxbandit.baselines.arguments import Size
from jaxbandit.baselines.linear._backlog import OVERFLOW, Backlog
from jaxbandit.baselines.linear._ellipsoid import Ellipsoid, matmul
from jaxbandit.baselines.linear._huber import HuberRegression
from jaxbandit.baselines.linear._optimism import choose, first_least, log
from jaxbandit.baselines.linear._spectral import step_into_ball
from jaxbandit.core.arrays import Scalar
from jaxbandit.core.pytree import static
from jaxbandit.numerics.arms import is_arm
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.policies.base import About

# A sample's leverage is under 1/(23 G), and a step shrinks the error by the clipped samples' total.
_MAX_STEPS = 100


class Sample(NamedTuple):
    arm: Array
    loss: Array
    weight: Array  # 1 / s^2
    limit: Array  # s tau


class State(NamedTuple):
    arm: Array
    sound: Array
    round: Array  # the coming round, from 1
    ellipsoid: Ellipsoid
    totals: CompensatedSum  # [K], of weight * loss over the samples that cannot be clipped
    backlog: Backlog  # the others
    estimates: Array  # [K]
    axes: Array  # a warm start for the projection


class _Iterate(NamedTuple):
    estimates: Array
    axes: Array
    projected: Array
    outliers: Array  # the backlog's part of the response, at these estimates
    residual: Array
    steps: Array


class HeavyOFUL(HuberRegression):
    r"""HEAVY-OFUL (Huang, Zhong, Wang and Yang, arXiv:2306.06836): adaptive Huber regression.

    With L the length of the longest arm, and :math:`u = \|x\|_{H^{-1}}` for the arm played:

    .. math::
        q &= 1/\epsilon - 1/2, \quad G = \log(2 T^2 / \delta), \quad \nu = c^{1/\epsilon} \\
        \kappa &= d \log(1 + T L^2 / (d \lambda s_{\min}^2)),
            \quad c_1 = \log(3T)^{2q} / (48 G^{2/\epsilon}) \\
        \tau_0 &= \sqrt{2 \kappa} \log(3T)^q / G^{1/\epsilon} \\
        \beta_t &= 24 G \tau_0 t^q + 3 \sqrt\lambda S \\
        s &= \max(\nu, s_{\min}, u \sqrt{23 G}, \sqrt{L S u} / (2 c_1 \kappa)^{1/4}) \\
        \tau &= \tau_0 t^q \sqrt{1 + w^2} / w, \quad w = u / s, \quad H \gets H + x x^\top / s^2 \\
        \theta &= \arg\min_{\|\theta\| \le S} \lambda \|\theta\|^2 / 2
            + \sum_i \operatorname{huber}((y_i - \langle x_i, \theta \rangle) / s_i, \tau_i)

    It plays the arm with the least <x, theta> - beta ||x||_(H^-1). The constants were checked
    against public code and not the paper, and the default lambda is unconfirmed. One nu serves all
    rounds. Through s_min, the rule depends on the unit of loss.

    A sample that no theta in the ball would clip joins a running sum, which is exact. The others
    stay in a buffer, and a full buffer marks the run.

    `info` has the `estimates` and `widths` [K] that choose the next arm, whether theta was
    `projected`, the solver's relative `residual`, and the number of samples `buffered`.

    Args:
        features, epsilon, sigma, horizon, central_moment, parameter_bound, delta: as in `MENU`.
        ridge: lambda; by default d / S^2.
        least_deviation: s_min; by default 1/sqrt(T).
        radius_scale: multiplies beta.
        buffer_size: by default 256.
    """

    _: KW_ONLY
    buffer_size: Size = static(default=None, kw_only=True)
    _per_deviation: Scalar = field(init=False)
    _per_root_deviation: Scalar = field(init=False)

    failure_causes = OVERFLOW
    _about = About(
        regime="stochastic",
        knows="epsilon, sigma, T",
        assumes="central moment, linear means",
        regret="d T^(1/e), up to logs",
        cost="K d + d a buffered sample; d^3 more to project",
        source="Huang, Zhong, Wang, Yang 2023",
        caveats="Checked against public code and not the paper; the default ridge is unconfirmed. "
        "One moment bound serves all rounds. A full buffer marks the run.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_buffer_size(256)
        bound, epsilon = self.parameter_bound, self.epsilon
        confidence, kappa = self._prepare(self._dimension / bound**2, damping=1)
        c_1 = log(3 * self.horizon) ** (2 / epsilon - 1) / (48 * confidence ** (2 / epsilon))
        self._set(
            _radius_slope=24 * confidence * self._first_threshold,
            _radius_offset=3 * self.ridge**0.5 * bound,
            _per_deviation=(23 * confidence) ** 0.5,
            _per_root_deviation=(self._longest * bound) ** 0.5 / (2 * c_1 * kappa) ** 0.25,
        )

    def init(self) -> State:
        ellipsoid = Ellipsoid.start(self.features, self.ridge, with_root=True)
        return State(
            arm=first_least(-ellipsoid.deviations()),
            sound=jnp.array(True),
            round=jnp.int32(1),
            ellipsoid=ellipsoid,
            totals=CompensatedSum.zeros(self.num_arms),
            backlog=Backlog.empty(self.buffer_size, Sample(jnp.int32(0), *jnp.zeros(3))),
            estimates=jnp.zeros(self.num_arms),
            axes=jnp.eye(self._dimension),
        )

    def _update(
        self, state: State, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[State, dict]:
        deviation = norm(state.ellipsoid.vector(arm))
        scale = jnp.maximum(
            jnp.maximum(self._floor, self._per_deviation * deviation),
            self._per_root_deviation * jnp.sqrt(deviation),
        )
        sample = Sample(arm, loss, scale**-2, self._limit(state.round, scale, deviation / scale))
        reach = self.parameter_bound * norm(jnp.asarray(self.features)[arm])
        may_clip = jnp.abs(loss) + reach > sample.limit
        merged = jnp.where(is_arm(arm, self.num_arms) & ~may_clip, sample.weight * loss, 0)
        state = state._replace(
            ellipsoid=state.ellipsoid.add(arm, sample.weight),
            totals=state.totals.add(merged),
            backlog=state.backlog.push(sample, may_clip),
        )

        fit = self._minimise(state)
        widths = self._radius(state.round) * state.ellipsoid.deviations()
        arm, is_finite = choose(fit.estimates, widths, loss)
        sound = state.sound & is_finite & ~state.backlog.overflowed
        state = state._replace(
            arm=arm, sound=sound, round=state.round + 1, estimates=fit.estimates, axes=fit.axes
        )
        return state, {
            "estimates": fit.estimates,
            "widths": widths,
            "projected": fit.projected,
            "residual": fit.residual,
            "buffered": state.backlog.load,
        }

    def _assess(self, state: State) -> tuple[Array, Array]:
        return state.estimates, self._radius(state.round - 1) * state.ellipsoid.deviations()

    def _minimise(self, state: State) -> _Iterate:
        """Projected gradient steps in the norm of H, which bounds the Hessian.

        A step is a ridge regression in which each loss is moved to within its limit of the last
        estimate. So one step is exact when nothing is clipped.
        """
        ellipsoid = state.ellipsoid
        settled = ellipsoid.response(state.totals.value)

        def outliers_at(estimates: Array) -> Array:
            def term(sample: Sample) -> Array:
                mean = estimates[sample.arm]
                moved = jnp.clip(sample.loss, mean - sample.limit, mean + sample.limit)
                return sample.weight * moved * ellipsoid.vector(sample.arm)

            return state.backlog.sum(term, jnp.zeros_like(settled))

        def step(last: _Iterate) -> _Iterate:
            response = settled + last.outliers
            back, axes = step_into_ball(
                ellipsoid.parameter(response),
                self.parameter_bound,
                ellipsoid.root_matrix(),
                last.axes,
            )
            estimates = ellipsoid.predict(response) + matmul(self.features, back)
            outliers = outliers_at(estimates)
            change = norm(outliers - last.outliers)
            residual = jnp.where(change == 0, 0, change / (norm(settled) + norm(outliers)))
            return _Iterate(estimates, axes, (back != 0).any(), outliers, residual, last.steps + 1)

        tolerance = 8 * float(jnp.finfo(settled.dtype).eps)
        start = state.estimates, state.axes, jnp.array(False), outliers_at(state.estimates)
        return lax.while_loop(
            lambda last: (last.residual > tolerance) & (last.steps < _MAX_STEPS),
            step,
            _Iterate(*start, residual=jnp.ones(()), steps=jnp.int32(0)),
        )
