"""Adversaries whose means depend on the round alone."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks
from jaxbandit.core.arrays import AnyArray, ArrayField, Scalar
from jaxbandit.core.pytree import DERIVED, RenewsDefaults, static
from jaxbandit.environments.base import NoisyEnvironment, as_round
from jaxbandit.environments.linear import checked_features, has_intercept
from jaxbandit.environments.noise import Noise

_SCANNED_AT_ONCE = 2**20  # rounds times arms
_CHUNKS_WORTH_COMPILING = 8


class Oblivious(NoisyEnvironment):
    """Round t has the means function(t), or with `features`, features @ function(t).

    Args:
        function: from the round, an int32 counted from 1, to a vector. JAX must be able to trace
            it.
        horizon: the last round. `moment_bound` evaluates the function at every round up to it.
        parameters: numbers or arrays by name, passed to the function as keywords. Unlike those in
            a closure, they can change without a new compilation.

    >>> env = jb.environments.Oblivious(lambda t: jax.numpy.array([1 / t, 0.5]), horizon=100)
    >>> env.moment_bound(2.0)
    1.0
    """

    function: Callable[..., Any] = static()
    horizon: int | Array
    noise: Noise | None = None
    _: KW_ONLY
    features: AnyArray | None = None
    parameters: Mapping[str, npt.ArrayLike] | None = None
    num_arms: int = static(init=False)

    # The limits come from `mean_losses` itself, so a subclass may write that if it keeps no state.
    _bound_assumes = ("init", "step", "step_from_bits")

    def __post_init__(self) -> None:
        self._set(
            horizon=_checked_rounds("horizon", self.horizon),
            features=checked_features(self.features),
            parameters=_checked_parameters(self.parameters),
        )
        length = self._output_length()
        if self.features is not None and length != self.features.shape[1]:
            raise ValueError(
                f"with features, function must return theta, of length {self.features.shape[1]}, "
                f"got length {length}"
            )
        arms = length if self.features is None else len(self.features)
        self._set(num_arms=checks.num_arms(arms, "the length of what function returns"))
        self._accept_noise()

    def mean_losses(self, state: Any, round: ArrayLike) -> Array:
        round = as_round(round)
        means = self._evaluate(round, self.parameters)
        if self.features is not None:
            means = jnp.matmul(self.features, means, precision="highest")
        return jnp.where((round >= 1) & (round <= self.horizon), means, jnp.nan)

    def _evaluate(self, round: Array, parameters: Any) -> Array:
        keywords = jax.tree.map(jnp.asarray, parameters or {})
        return jnp.asarray(self.function(round, **keywords), float)

    def _output_length(self) -> int:
        if not callable(self.function):
            raise ValueError(
                f"function must be a function of the round, got {self.function!r:.80}; "
                "for a table of means use Switching"
            )
        try:
            output = jax.eval_shape(
                lambda: self._evaluate(jnp.ones((), jnp.int32), self.parameters)
            )
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                "function must be traceable by JAX: use jax.numpy for numpy, and jnp.where for if"
            ) from error
        if output.ndim != 1:
            raise ValueError(f"function must return a vector, got shape {list(output.shape)}")
        return output.shape[0]

    def check_horizon(self, horizon: int) -> None:
        if horizon > self.horizon:
            raise ValueError(
                f"the Oblivious environment ends at round {int(self.horizon):,}, before the "
                f"horizon of {horizon:,}; build it with horizon={horizon}"
            )

    def _mean_limits(self) -> tuple[AnyArray, AnyArray]:
        lowest, highest = np.full(self.num_arms, np.inf), np.full(self.num_arms, -np.inf)
        # A power of two, so that similar horizons share a compilation.
        chunk = 1 << int(min(self.horizon, _SCANNED_AT_ONCE // self.num_arms)).bit_length()
        starts = range(1, int(self.horizon) + 1, chunk)

        def scan(start: Array) -> tuple[Array, Array, Array]:
            rounds = _rounds_from(start, self.horizon, chunk)
            return _extremes(jax.vmap(lambda round: self.mean_losses((), round))(rounds), rounds)

        # No compilation of the function is kept, since it may read a global that then changes.
        run = jax.jit(scan) if len(starts) >= _CHUNKS_WORTH_COMPILING else scan
        with jax.ensure_compile_time_eval():
            for start in starts:
                low, high, bad_round = run(jnp.int32(start))
                if bad_round:
                    raise ValueError(f"function must be finite, but is not in round {bad_round}")
                lowest, highest = np.minimum(lowest, low), np.maximum(highest, high)
        return lowest, highest


@functools.partial(jax.jit, static_argnums=2)
def _rounds_from(start: Array, last: Array, count: int) -> Array:
    return start + jnp.minimum(jnp.arange(count, dtype=jnp.int32), last - start)


@jax.jit
def _extremes(means: Array, rounds: Array) -> tuple[Array, Array, Array]:
    """Each arm's least and greatest mean, and the first round with a non-finite one, or 0."""
    is_bad = ~jnp.isfinite(means).all(1)
    return means.min(0), means.max(0), jnp.where(is_bad.any(), rounds[is_bad.argmax()], 0)


class _Cycle(NoisyEnvironment):
    """Goes through the rows of `means` [phases, K] again and again, `period` rounds to a row."""

    means: ArrayField
    period: int | Sequence[int] | AnyArray
    noise: Noise | None = None

    def __post_init__(self) -> None:
        means = checks.array("means", self.means, "phases", "arms")
        self._set(means=means, period=_checked_period(self.period, len(means)))
        self._accept_noise()

    @property
    def num_arms(self) -> int:
        return self.means.shape[1]

    def _position(self, round: ArrayLike) -> tuple[Array, Array, Array]:
        """The phase of a round, how many of the phase's rounds are over, and how many it has."""
        period = jnp.asarray(self.period)
        if period.ndim == 0:
            return *jnp.divmod(as_round(round) - 1, period), period
        ends = jnp.cumsum(period)
        place = (as_round(round) - 1) % ends[-1]
        phase = (place >= ends).sum()
        return phase, place - (ends - period)[phase], period[phase]

    def _row(self, phase: Array) -> Array:
        return jnp.asarray(self.means)[phase % len(self.means)]

    def _means_to_resolve(self) -> dict[str, AnyArray]:
        return {"means": self.means}

    def _mean_limits(self) -> tuple[AnyArray, AnyArray]:
        return np.min(self.means, 0), np.max(self.means, 0)


class Switching(_Cycle):
    """Each row of `means` [phases, K] holds for `period` rounds; the first follows the last.

    For uneven change points, `period` lists the number of rounds for each row. For a linear
    instance, pass thetas @ features.T.

    >>> env = jb.environments.Switching([[0.0, 1.0], [1.0, 0.0]], period=100)
    >>> env.mean_losses((), 101).tolist()
    [1.0, 0.0]
    >>> outage = jb.environments.Switching([[0, 1], [9, 1], [0, 1]], period=[1000, 20, 5000])
    >>> [float(outage.mean_losses((), t)[0]) for t in (1000, 1001, 1020, 1021)]
    [0.0, 9.0, 9.0, 0.0]
    """

    def mean_losses(self, state: Any, round: ArrayLike) -> Array:
        return self._row(self._position(round)[0])


class Drifting(_Cycle):
    """The means move in a straight line from each row of `means` [phases, K] to the next.

    Each move takes `period` rounds, which may be a list with a number for each row, and the first
    row follows the last. For a linear instance, pass thetas @ features.T.

    >>> env = jb.environments.Drifting([[0.0, 1.0], [1.0, 0.0]], period=100)
    >>> env.mean_losses((), 26).tolist()
    [0.25, 0.75]
    """

    def mean_losses(self, state: Any, round: ArrayLike) -> Array:
        phase, elapsed, length = self._position(round)
        start = self._row(phase)
        progress = elapsed.astype(float) / length.astype(float)
        return start + progress * (self._row(phase + 1) - start)


class StochasticallyConstrained(NoisyEnvironment, RenewsDefaults):
    """The gaps are fixed while all the means jump together, as in Zimmert and Seldin (2021).

    Phase j = 0, 1, ... lasts ceil(1.6^j) rounds. Even phases have the means `means + shift`, and
    odd ones `means`. The growth is theirs; the first length and the rounding are our choice.

    Args:
        shift: by default 1 - max(means), so that means (0, D) alternate with (1 - D, 1).
        features: those of a linear instance, to check that the means stay linear. That takes an
            intercept: a constant column, or columns that add up to one.

    >>> env = jb.environments.StochasticallyConstrained([0.0, 0.25])
    >>> [env.mean_losses((), t).tolist() for t in (1, 2)]
    [[0.75, 1.0], [0.0, 0.25]]
    """

    means: ArrayField
    noise: Noise | None = None
    _: KW_ONLY
    shift: Scalar = DERIVED
    features: AnyArray | None = None

    def __post_init__(self) -> None:
        means = checks.array("means", self.means, "arms")
        shift = checks.number("shift", 1 - means.max() if self.shift is None else self.shift)
        features = checked_features(self.features, means=means)
        if not (features is None or checks.is_traced(features) or has_intercept(features)):
            raise ValueError(
                "features must have an intercept, or no theta moves all the means together; "
                "add a constant column"
            )
        self._set(means=means, shift=shift, features=features)
        self._accept_noise()

    @property
    def num_arms(self) -> int:
        return len(self.means)

    def mean_losses(self, state: Any, round: ArrayLike) -> Array:
        phase = (as_round(round) > _phase_ends()).sum()
        return jnp.asarray(self.means) + jnp.where(phase % 2 == 0, self.shift, 0)

    def _means_to_resolve(self) -> dict[str, AnyArray]:
        return {"means": self.means, "shifted means": self.means + self.shift}

    def _mean_limits(self) -> tuple[AnyArray, AnyArray]:
        return self.means + min(self.shift, 0), self.means + max(self.shift, 0)


@functools.cache
def _phase_ends() -> np.ndarray:
    ends = itertools.accumulate(math.ceil(Fraction(8, 5) ** j) for j in itertools.count())
    reached = itertools.takewhile(lambda end: end < checks.MAX_HORIZON, ends)
    return np.fromiter(reached, np.int32)


def _checked_rounds(name: str, value: Any) -> np.int32 | Array:
    """A count of rounds as an int32 leaf, which is exact where a float32 is not."""
    if checks.is_traced(value):
        checks.number(name, value)
        return jnp.asarray(value).astype(jnp.int32)
    return np.int32(checks.integer(name, value, at_least=1, at_most=checks.MAX_HORIZON))


def _checked_period(period: Any, phases: int) -> np.int32 | AnyArray:
    """One count of rounds for all the phases, or one for each."""
    if not isinstance(period, list | tuple) and np.ndim(period) == 0:
        return _checked_rounds("period", period)
    if len(period) != phases:
        raise ValueError(
            f"period must be one number, or the number of rounds for each of the {phases} rows of "
            f"means, got {len(period)} numbers"
        )
    lengths = [_checked_rounds(f"period[{row}]", length) for row, length in enumerate(period)]
    if not checks.is_traced(lengths):
        _checked_rounds("the sum of period", sum(map(int, lengths)))
    return checks.array_module(lengths).stack(lengths)


def _checked_parameters(parameters: Any) -> dict[str, AnyArray] | None:
    if parameters is None:
        return None
    if not isinstance(parameters, Mapping):
        raise ValueError(f"parameters must be a dict of numbers by name, got {parameters!r:.80}")
    return {name: _checked_parameter(name, value) for name, value in parameters.items()}


def _checked_parameter(name: str, value: Any) -> AnyArray:
    given = jnp.asarray(value) if checks.is_traced(value) else np.asarray(value)
    floats = checks.array(f"parameters[{name!r}]", value, *["size"] * given.ndim)
    # Whole numbers stay exact, for arithmetic on rounds.
    if given.dtype.kind not in "biu":
        return floats
    if not checks.is_traced(value) and np.abs(floats).max() >= 2**31:
        raise ValueError(f"parameters[{name!r}] must fit in an int32, got {value}; pass a float")
    return given.astype(np.int32)
