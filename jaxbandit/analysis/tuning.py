"""Fitting a policy's knobs, and finding the instance on which a policy does worst."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxbandit.analysis.search import minimise
from jaxbandit.core import checks, display
from jaxbandit.core.annotations import signature_of
from jaxbandit.policies.wrappers import Forgetful, ForgetfulContextual, WithContext
from jaxbandit.results.regret import against
from jaxbandit.results.result import Result
from jaxbandit.simulation.experiment import run_experiment
from jaxbandit.simulation.instances import Instance, check_instances
from jaxbandit.simulation.recording import Record
from jaxbandit.simulation.stacking import Stack

Ranges = Mapping[str, tuple[float, float]]

_WRAPPERS = WithContext, Forgetful, ForgetfulContextual
_DEFAULT_RANGE = 1e-3, 1e3
# Regret can be zero or negative against an adversary. Below this share of the starting regret, a
# further fall counts for little.
_FLOOR = 0.01


@dataclasses.dataclass(frozen=True, repr=False)
class Tuning:
    """What `tune` found. Both results have an instance for each environment, on fresh seeds.

    `before` is of the policy as it was given, or for a function, of where the search began.
    """

    knobs: dict[str, float]
    before: Result
    after: Result

    @property
    def gain(self) -> float:
        """Regret before over regret after, as a geometric mean. NaN unless all are positive."""
        before, after = self.before.mean()[:, -1], self.after.mean()[:, -1]
        if not ((before > 0) & (after > 0)).all():
            return float("nan")
        return float(np.exp(np.log(before / after).mean()))

    def __repr__(self) -> str:
        before, after = self.before.mean()[:, -1], self.after.mean()[:, -1]
        _, low, high = (end[:, -1] for end in self.after.difference(self.before))
        rows = [("environment", "before", "after", "change from", "to (95%)")]
        for index, figures in enumerate(zip(before, after, low, high, strict=True)):
            rows.append((str(index), *map(display.amount, figures)))  # type: ignore[arg-type]
        title = f"Mean regret on fresh seeds, {against(self.after._comparators())}:"
        return f"{_listed(self.knobs)}\n{title}\n{display.aligned(rows)}"


@dataclasses.dataclass(frozen=True, repr=False)
class WorstCase:
    """What `worst_case` found, with the policy's result there on fresh seeds."""

    numbers: dict[str, float]
    env: Any
    result: Result

    def __repr__(self) -> str:
        return f"{_listed(self.numbers)}\n{self.result}"


def tune(
    policy: Any,
    envs: Any,
    *,
    horizon: int,
    knobs: Ranges | None = None,
    runs: int = 8,
    seed: int = 0,
    steps: int = 20,
    population: int = 16,
    optimizer: Any = None,
) -> Tuning:
    """Fit knobs that lower the geometric mean of the regret over a set of environments.

    Each step plays the whole population on all the environments in one batch, on common random
    numbers. The search costs (steps + 2) * population * runs * horizon rounds an environment.

    Args:
        policy: a policy, whose fields the knobs replace; or a function (env, **knobs) -> policy,
            for environments that need different policies. The knobs of a policy inside
            `with_context` or `forgetful` are reached by their own names.
        envs: an environment, or a list or stack of them. They may differ in kind and size.
        knobs: name -> (low, high). A positive range is searched on a log scale. By default the
            policy's own multipliers, each from 1e-3 to 1e3. The search starts from the policy's
            values, or for a function from the value nearest 1. A field or parameter that is
            annotated `int` gets whole numbers. Each value of a static field compiles anew.
        runs: for each member of the population. The report uses `population` times as many.
        steps: of the optimiser.
        population: an even number of settings to try in each step.
        optimizer: an optax optimiser; by default Adam. A step of 1 multiplies a knob by e.
    """
    envs = list(envs) if type(envs) in (list, tuple, Stack) else [envs]
    if not envs:
        raise ValueError("tune needs at least one environment, got none")
    build = policy if callable(policy) else functools.partial(_with_knobs, policy)
    if knobs is None:
        knobs = dict.fromkeys(_default_knobs(build(envs[0])), _DEFAULT_RANGE)
    space = _Space.of("knobs", knobs)
    first = {name: getattr(_holder(policy, name), name, None) for name in space.names}
    for name, value in first.items():
        if value is not None and (np.ndim(value) or np.asarray(value).dtype.kind not in "iuf"):
            raise ValueError(
                f"cannot tune {name}, which is {value!r:.80} and not one number; pass a function "
                "(env, **knobs) -> policy that sets it from numbers, or try its values with sweep"
            )
    start = space.point({name: 1.0 if value is None else value for name, value in first.items()})
    if callable(policy):
        space = space.with_integers(_integer_parameters(policy))
        # The function may hand a knob straight to an integer field, under any name.
        values = space.values(start)
        held = _integer_fields(build(envs[0], **values)).values()
        space = space.with_integers(
            name for name, value in values.items() if any(value is each for each in held)
        )
    else:
        space = space.with_integers(
            name for name in space.names if name in _integer_fields(_holder(policy, name))
        )

    def instances(points: Sequence[np.ndarray]) -> list[Instance]:
        return [
            Instance(build(env, **space.values(point)), env, stream)
            for point in points
            for stream, env in enumerate(envs)
        ]

    check_instances(instances([start]), checks.horizon(horizon), check_moments=True)
    play = _Player(horizon, runs, seed)
    floors: list[np.ndarray] = []

    def score(points: np.ndarray, evaluation: int) -> np.ndarray:
        regret = play.final_regret(instances(list(points)), evaluation).reshape(len(points), -1)
        if not floors:
            floors.append(_floor(regret))
        return _log_regret(regret, floors[0]).mean(1)

    best = minimise(
        score,
        start,
        space.limits,
        steps=steps,
        population=population,
        optimizer=optimizer,
        seed=seed,
    )
    labels = [{"instance": index} for index in range(len(envs))]
    # The policy's own values may lie outside the ranges, and `start` does not.
    given = instances([start])
    if not callable(policy):
        given = [instance._replace(policy=policy) for instance in given]
    before, after = (play.report(own, labels, population) for own in (given, instances([best])))
    return Tuning(space.values(best), before, after)


def worst_case(
    policy: Any,
    env: Callable[..., Any],
    numbers: Ranges,
    *,
    horizon: int,
    runs: int = 8,
    seed: int = 0,
    steps: int = 20,
    population: int = 16,
    optimizer: Any = None,
) -> WorstCase:
    """Search a family of environments for the one that gives `policy` the most regret.

    An environment whose moment bound is over the policy's sigma is drawn back toward the allowed
    ones, so the answer keeps the policy's assumption. A search finds a bad case, and does not
    prove that there is none worse.

    Args:
        env: a function (**numbers) -> environment.
        numbers: name -> (low, high). A positive range is searched on a log scale. A parameter
            of `env` that is annotated `int` gets whole numbers.

    The other arguments are those of `tune`.
    """
    space = _Space.of("numbers", numbers).with_integers(_integer_parameters(env))

    def is_allowed(point: np.ndarray) -> bool:
        candidate = env(**space.values(point))
        if getattr(policy, "sigma", None) is None:
            return True
        try:
            return bool(candidate.moment_bound(float(policy.epsilon)) <= policy.sigma)
        except ValueError:  # The moment is infinite.
            return False

    anchor = space.first_where(is_allowed, seed)

    def allowed(point: np.ndarray) -> np.ndarray:
        if is_allowed(point):
            return point
        inside = anchor
        for _ in range(10):
            middle = (inside + point) / 2
            inside, point = (middle, point) if is_allowed(middle) else (inside, middle)
        return inside

    play = _Player(horizon, runs, seed)
    floors: list[np.ndarray] = []

    def score(points: np.ndarray, evaluation: int) -> np.ndarray:
        instances = [Instance(policy, env(**space.values(allowed(point))), 0) for point in points]
        regret = play.final_regret(instances, evaluation)[:, None]
        if not floors:
            floors.append(_floor(np.abs(regret).max(0, keepdims=True)))
        return -_log_regret(regret, floors[0])[:, 0]

    worst = minimise(
        score,
        anchor,
        space.limits,
        steps=steps,
        population=population,
        optimizer=optimizer,
        seed=seed,
    )
    found = space.values(allowed(worst))
    environment = env(**found)
    return WorstCase(
        found, environment, play.report([Instance(policy, environment, 0)], None, population)
    )


@dataclasses.dataclass(frozen=True)
class _Space:
    """A step of 1 here is a factor of e, or an eighth of a range that is not positive."""

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    integers: frozenset[str] = frozenset()

    @classmethod
    def of(cls, argument: str, ranges: Ranges) -> "_Space":
        if not isinstance(ranges, Mapping) or not ranges:
            raise ValueError(f"{argument} must be a dict from name to (low, high), got {ranges!r}")
        for name, ends in ranges.items():
            if np.shape(ends) != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
                raise ValueError(f"the range of {name} must be (low, high), got {ends!r}")
        low, high = np.array(list(ranges.values()), float).T
        return cls(tuple(ranges), low, high)

    def with_integers(self, names: Iterable[str]) -> "_Space":
        """The same space, in which these names take the nearest whole number in their range."""
        integers = self.integers.union(names)
        for name, low, high in zip(self.names, self.low, self.high, strict=True):
            if name in integers and np.ceil(low) > high:
                raise ValueError(
                    f"{name} is an integer, but its range ({low:g}, {high:g}) holds none; widen it"
                )
        return dataclasses.replace(self, integers=integers)

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        return self._coordinates(self.low), self._coordinates(self.high)

    def point(self, values: Mapping[str, float]) -> np.ndarray:
        return self._coordinates(
            np.clip([values[name] for name in self.names], self.low, self.high)
        )

    def values(self, point: np.ndarray) -> dict[str, float]:
        is_log = self.low > 0
        values = np.where(is_log, np.exp(point * is_log), point * (self.high - self.low) / 8)
        whole = np.clip(values.round(), np.ceil(self.low), np.floor(self.high))
        values = np.clip(values, self.low, self.high)
        return {
            name: int(whole[place]) if name in self.integers else float(values[place])
            for place, name in enumerate(self.names)
        }

    def first_where(self, holds: Callable[[np.ndarray], bool], seed: int) -> np.ndarray:
        low, high = self.limits
        shares = [0.5, 0.0, 1.0, *np.random.default_rng(seed).random((200, len(low)))]
        for share in shares:
            if holds(point := low + share * (high - low)):
                return point
        raise ValueError(
            "no environment tried in these ranges keeps within the policy's sigma; narrow the "
            "ranges or raise sigma"
        )

    def _coordinates(self, values: np.ndarray) -> np.ndarray:
        is_log = self.low > 0
        return np.where(
            is_log, np.log(np.where(is_log, values, 1)), 8 * values / (self.high - self.low)
        )


@dataclasses.dataclass(frozen=True)
class _Player:
    horizon: int
    runs: int
    seed: int

    def final_regret(self, instances: list[Instance], evaluation: int) -> np.ndarray:
        result = self._play(instances, [{}] * len(instances), self.runs, evaluation + 1, points=1)
        return result.mean()[:, -1]

    def report(self, instances: list[Instance], labels: Any, population: int) -> Result:
        return self._play(instances, labels, self.runs * population, 0, points=200)

    def _play(
        self, instances: list[Instance], labels: Any, runs: int, use: int, points: int
    ) -> Result:
        """Each `use` has a seed of its own."""
        seed = checks.integer("seed", self.seed, at_least=0)
        return run_experiment(
            instances,
            labels,
            horizon=self.horizon,
            runs=runs,
            seed=int(np.random.SeedSequence([seed, use]).generate_state(1, np.uint64)[0]),
            record=Record(points=points),
            on_failure="mark",
            check_moments=False,
        )


def _with_knobs(policy: Any, env: Any, **knobs: float) -> Any:
    if not dataclasses.is_dataclass(policy) or isinstance(policy, type):
        raise ValueError(
            "pass a policy that is a dataclass, or a function (env, **knobs) -> policy"
        )
    fields = [field.name for field in dataclasses.fields(policy) if field.init]
    unknown = [name for name in knobs if name not in fields]
    if unknown and isinstance(policy, _WRAPPERS):
        inner = {name: knobs.pop(name) for name in unknown}
        changes: Any = knobs | {"policy": _with_knobs(policy.policy, env, **inner)}
        return dataclasses.replace(policy, **changes)
    if unknown:
        raise ValueError(f"{type(policy).__name__} has no knob {unknown[0]!r}; it has {fields}")
    return dataclasses.replace(policy, **knobs)


def _default_knobs(policy: Any) -> tuple[str, ...]:
    while isinstance(policy, _WRAPPERS):
        policy = policy.policy
    return getattr(policy, "_knobs", ())


def _holder(policy: Any, knob: str) -> Any:
    """The policy that has this knob: the one given, or one that it wraps."""
    while isinstance(policy, _WRAPPERS) and not hasattr(policy, knob):
        policy = policy.policy
    return policy


def _integer_fields(policy: Any) -> dict[str, Any]:
    """Those annotated `int`, and static ones that hold an integer and are not annotated `float`."""
    fields = dataclasses.fields(policy) if dataclasses.is_dataclass(policy) else ()
    integers = {}
    for field in fields:
        value = getattr(policy, field.name, None)
        is_size = field.metadata.get("static") and isinstance(value, int | np.integer)
        if _means_integer(field.type, otherwise=bool(is_size)):
            integers[field.name] = value
    return integers


def _integer_parameters(function: Callable) -> list[str]:
    parameters = signature_of(function).parameters.values()
    return [each.name for each in parameters if _means_integer(each.annotation, otherwise=False)]


def _means_integer(annotation: Any, *, otherwise: bool) -> bool:
    """Read as text, which covers `int | None` and `from __future__ import annotations` alike."""
    words = re.findall(r"\w+", str(annotation))
    return "float" not in words and ("int" in words or otherwise)


def _floor(regret: np.ndarray) -> np.ndarray:
    """For each environment, from the first point whose runs did not fail."""
    is_finite = np.isfinite(regret)
    if not is_finite.any(0).all():
        raise ValueError("runs failed at every setting tried; simulate one to see the cause")
    first = np.take_along_axis(regret, is_finite.argmax(0)[None], 0)[0]
    return _FLOOR * np.abs(first) + np.finfo(float).tiny


def _log_regret(regret: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """A setting at which a run fails counts as far worse than the start."""
    return np.where(np.isfinite(regret), np.log(np.fmax(regret, 0) + floor), np.log(floor) + 20)


def _listed(values: dict[str, float]) -> str:
    return ", ".join(
        f"{name}={value}" if isinstance(value, int) else f"{name}={value:.3g}"
        for name, value in values.items()
    )
