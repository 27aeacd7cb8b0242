"""Shao, Yu, King and Lyu, 2018."""

from dataclasses import KW_ONLY, field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.baselines.arguments import Positive, Size
from jaxbandit.baselines.linear._backlog import OVERFLOW, Backlog
from jaxbandit.baselines.linear._blocks import Block, block_length, play_block
from jaxbandit.baselines.linear._ellipsoid import Ellipsoid, matmul
from jaxbandit.baselines.linear._optimism import HeavyTailedOptimistic, choose, first_least, log
from jaxbandit.baselines.linear._selection import most_central
from jaxbandit.baselines.linear._spectral import symmetrizer
from jaxbandit.core import memory
from jaxbandit.core.arrays import Scalar
from jaxbandit.core.pytree import DERIVED, static
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.policies.base import About


class Sample(NamedTuple):
    arm: Array
    loss: Array


class TOFUState(NamedTuple):
    arm: Array
    sound: Array
    round: Array  # the coming round, from 1
    ellipsoid: Ellipsoid
    totals: CompensatedSum  # [K], of the losses that can never again be truncated
    backlog: Backlog  # the others
    axes: Array  # a warm start for the symmetric root


class TOFU(HeavyTailedOptimistic):
    r"""TOFU (Shao, Yu, King and Lyu, arXiv:1810.10895): truncation under optimism.

    With :math:`V = \lambda I + \sum x x^\top` and its symmetric root:

    .. math::
        B_t &= (\sigma / G)^{1/\epsilon} t^{1/\epsilon - 1/2}, \quad G = \log(2 d T / \delta) \\
        \theta &= V^{-1/2} \sum_i V^{-1/2} x_i y_i,
            \text{ with each entry of a term zeroed if over } B_t \\
        \beta_t &= 4 \sqrt d G B_t + \sqrt\lambda S

    It plays the arm with the least <x, theta> - beta ||x||_(V^-1). The estimator and beta were
    checked against public code and not the paper. That code disagrees on B_t, so this is the one
    from which beta follows.

    A sample with |y| ||x||_(V^-1) <= B_t is never truncated again and joins a running sum, which is
    exact. The others stay in a buffer, and a full buffer marks the run.

    `info` has the `estimates` and `widths` [K] that choose the next arm, the `threshold` B_t, and
    the number of samples `buffered`.

    Args:
        features: [K, d], one row an arm. Columns may be dependent.
        epsilon: the order of the bounded moment, in (1, 2].
        sigma: the bound on E|loss|^epsilon.
        horizon: T.
        parameter_bound: S >= ||theta||; by default what sigma and the features imply.
        ridge: lambda.
        delta: the probability that the confidence bounds may fail.
        radius_scale: multiplies beta.
        threshold_scale: multiplies B_t, but not beta. A smaller one needs a larger buffer.
        buffer_size: by default 64 (d + 1).
    """

    _: KW_ONLY
    ridge: Positive = 1.0
    threshold_scale: Positive = 1.0
    buffer_size: Size = static(default=None, kw_only=True)
    _first_threshold: Scalar = field(init=False)
    _radius_slope: Scalar = field(init=False)

    failure_causes = OVERFLOW
    _about = About(
        regime="stochastic",
        knows="epsilon, sigma, T",
        assumes="raw moment, linear means",
        regret="d T^(1/e) (log T)^(3/2-1/e)",
        cost="K d; d^3 + d^2 a sample more while any is buffered",
        source="Shao, Yu, King, Lyu 2018",
        caveats="Checked against public code and not the paper; the threshold is derived from the "
        "radius. A full buffer marks the run.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_buffer_size(64 * (self._dimension + 1))
        confidence = log(2 * self._dimension * self.horizon / self.delta)
        threshold = (self.sigma / confidence) ** (1 / self.epsilon)
        self._set(
            _first_threshold=self.threshold_scale * threshold,
            _radius_slope=4 * self._dimension**0.5 * confidence * threshold,
        )

    def init(self) -> TOFUState:
        ellipsoid = Ellipsoid.start(self.features, self.ridge, with_root=True)
        return TOFUState(
            arm=first_least(-ellipsoid.deviations()),
            sound=jnp.array(True),
            round=jnp.int32(1),
            ellipsoid=ellipsoid,
            totals=CompensatedSum.zeros(self.num_arms),
            backlog=Backlog.empty(self.buffer_size, Sample(jnp.int32(0), jnp.zeros(()))),
            axes=jnp.eye(self._dimension),
        )

    def _update(
        self, state: TOFUState, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[TOFUState, dict]:
        ellipsoid, threshold = state.ellipsoid.add(arm), self._threshold(state.round)
        deviations = ellipsoid.deviations()

        def may_be_truncated(sample: Sample) -> Array:
            return jnp.abs(sample.loss) * deviations[sample.arm] > threshold

        backlog, totals = state.backlog.admit(Sample(arm, loss), may_be_truncated, state.totals)
        state = state._replace(ellipsoid=ellipsoid, totals=totals, backlog=backlog)
        estimates, widths, axes = self._fit(state, state.round)
        arm, is_finite = choose(estimates, widths, loss)
        sound = state.sound & is_finite & ~backlog.overflowed
        return state._replace(arm=arm, sound=sound, round=state.round + 1, axes=axes), {
            "estimates": estimates,
            "widths": widths,
            "threshold": threshold,
            "buffered": backlog.load,
        }

    def _assess(self, state: TOFUState) -> tuple[Array, Array]:
        return self._fit(state, state.round - 1)[:2]

    def _threshold(self, count: Array) -> Array:
        """B_t after `count` rounds."""
        return self._first_threshold * self._growth(count)

    def _fit(self, state: TOFUState, count: Array) -> tuple[Array, Array, Array]:
        """The estimates and the widths after `count` rounds, and the next warm start."""
        ellipsoid, backlog, threshold = state.ellipsoid, state.backlog, self._threshold(count)

        def add_backlog(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            response, axes = carry
            rotation, axes = symmetrizer(ellipsoid.root_matrix(), axes)

            def truncated(sample: Sample) -> Array:
                term = sample.loss * matmul(rotation, ellipsoid.vector(sample.arm))
                return jnp.where(jnp.abs(term) <= threshold, term, 0)

            kept = backlog.sum(truncated, jnp.zeros_like(response))
            return response + matmul(kept, rotation), axes

        settled = ellipsoid.response(state.totals.value)
        response, axes = lax.cond(
            backlog.load > 0, add_backlog, lambda same: same, (settled, state.axes)
        )
        radius = self._radius_slope * self._growth(count) + self.ridge**0.5 * self.parameter_bound
        widths = self.radius_scale * radius * ellipsoid.deviations()
        return ellipsoid.predict(response), widths, axes


class MENUState(NamedTuple):
    arm: Array
    sound: Array
    blocks: Array  # how many are finished
    block: Block
    ellipsoid: Ellipsoid
    estimates: Array  # [K]
    widths: Array  # [K]


class MENU(HeavyTailedOptimistic):
    r"""MENU (Shao, Yu, King and Lyu, arXiv:1810.10895): a median of means under optimism.

    Each choice is played k times, and the j-th losses of all blocks feed the j-th of k ridge
    regressions, which share :math:`V = \lambda I + \sum x x^\top`. After n blocks:

    .. math::
        \theta &= \arg\min_{\theta_j} \operatorname*{median}_{i \ne j} \|\theta_j - \theta_i\|_V \\
        \beta_n &= 3 ((9 d c)^{1/\epsilon} n^{1/\epsilon - 1/2} + \sqrt\lambda S)

    It plays the arm with the least <x, theta> - beta ||x||_(V^-1). The rule was checked against
    public code and not the paper; leaving out i = j, and the order of the regret, are unconfirmed.
    Of two middle distances the lower is taken. Rounds after the last whole block play one more
    choice.

    `info` has the `estimates` and `widths` [K] of the last whole block, and whether the round was
    `used`: a block leaves out the losses of other arms. Its arm is the planned one if `update` is
    given a `probability`, as for late losses, and otherwise that of its first round, as in a log.

    Args:
        features: [K, d], one row an arm. Columns may be dependent.
        epsilon: the order of the bounded moment, in (1, 2].
        sigma: the bound on E|loss|^epsilon. It only sets defaults.
        horizon: T.
        central_moment: c >= E|loss - mean|^epsilon; by default what sigma implies.
        parameter_bound: S >= ||theta||; by default what sigma and the features imply.
        ridge: lambda.
        delta: the probability that the confidence bounds may fail.
        radius_scale: multiplies beta.
        block_length: k; by default 24 log(e T / delta), rounded up.
    """

    _: KW_ONLY
    central_moment: Positive = DERIVED
    ridge: Positive = 1.0
    block_length: Size = static(default=None, kw_only=True)

    _about = About(
        regime="stochastic",
        knows="epsilon, sigma, T",
        assumes="central moment, linear means",
        regret="d^(1/2+1/e) T^(1/e), up to logs",
        cost="d log T, on average",
        source="Shao, Yu, King, Lyu 2018",
        caveats="Checked against public code and not the paper. Leaving a fit's own distance out "
        "of its median, and the regret, are unconfirmed. Takes the lower of two middle distances.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_central_moment()
        length = block_length(self.block_length, 24 * (1 + log(self.horizon / self.delta)))
        memory.require(4 * length**2, f"one run with block_length={length:,}", "lower it")
        self._set(block_length=length)

    def init(self) -> MENUState:
        ellipsoid = Ellipsoid.start(self.features, self.ridge, fits=self.block_length)
        widths = self.radius_scale * self.parameter_bound * ellipsoid.deviations()
        return MENUState(
            arm=first_least(-widths),
            sound=jnp.array(True),
            blocks=jnp.int32(0),
            block=Block.empty(self.block_length),
            ellipsoid=ellipsoid,
            estimates=jnp.zeros(self.num_arms),
            widths=widths,
        )

    def _update(
        self, state: MENUState, arm: Array, loss: Array, probability: Array | None
    ) -> tuple[MENUState, dict]:
        state, used = play_block(state, arm, loss, probability, self._finish_block)
        return state, {"estimates": state.estimates, "widths": state.widths, "used": used}

    def _probabilities_among(self, state: MENUState, available: Array) -> Array:
        self._refuse_sleeping_arms(
            "it must play one arm for a whole block of rounds", "TOFU or HvtUCB"
        )

    def _finish_block(self, state: MENUState) -> MENUState:
        ellipsoid = state.ellipsoid.add(state.arm, losses=state.block.losses)
        # Distances in the norm of V are plain distances between whitened responses.
        fits, blocks = ellipsoid.fits(), state.blocks + 1
        estimates = ellipsoid.predict(fits[:, most_central(fits)])
        noise = (9 * self._dimension * self.central_moment) ** (1 / self.epsilon)
        radius = 3 * (noise * self._growth(blocks) + self.ridge**0.5 * self.parameter_bound)
        widths = self.radius_scale * radius * ellipsoid.deviations()
        arm, is_finite = choose(estimates, widths, jnp.abs(fits).max())
        sound = state.sound & is_finite
        return MENUState(arm, sound, blocks, state.block.cleared(), ellipsoid, estimates, widths)
