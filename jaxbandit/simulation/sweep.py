"""`sweep`: every point of a named grid."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from jaxbandit.core import checks
from jaxbandit.core.annotations import signature_of
from jaxbandit.core.files import PathLike
from jaxbandit.results import horizons
from jaxbandit.results.labels import Label, plain
from jaxbandit.results.result import Result
from jaxbandit.simulation.experiment import SimulationError, run_experiment
from jaxbandit.simulation.instances import Instance, check_instances
from jaxbandit.simulation.recording import Record, recorded_rounds

# Names that the builders can ask for, or that exported tables use for their own columns.
_RESERVED = ("policy", "env", "horizon", "run", "round", "regret", "arm")


class Batch(NamedTuple):
    """The points of a grid that have one horizon: what `run_experiment` plays at once."""

    horizon: int
    instances: list[Instance]
    labels: list[Label]

    def record(self, record: Any) -> Any:
        """On an axis of horizons: the rounds asked for before this one, and then itself."""
        if (
            "horizon" not in self.labels[0]
            or not isinstance(record, Record)
            or record.rounds is None
        ):
            return record
        rounds = recorded_rounds(record, checks.MAX_HORIZON, 1)
        return dataclasses.replace(
            record, rounds=[*rounds[rounds < self.horizon].tolist(), self.horizon]
        )


def sweep(
    policy: Any,
    env: Any,
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    horizon: int | None = None,
    runs: int = 1,
    seed: int = 0,
    record: Record | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    on_failure: Literal["raise", "mark"] = "raise",
    check_moments: bool = True,
    devices: Sequence[Any] | None = None,
    part: tuple[int, int] | None = None,
    comparator: Literal["average", "run", "round"] | None = None,
    delay: int | str = 0,
    state: Any = None,
    engine: Literal["fast", "plain"] = "fast",
) -> Result:
    """Simulate every point of a grid. Points of one shape share a compilation and a batch.

    Args:
        policy: a policy, a function that builds one, or a dict of either by name, which adds an
            axis "policy". A function gets the grid's values whose names it has as parameters, and
            may also ask for `env` and `horizon`.
        env: likewise; a dict adds an axis "env". Points that share an environment see the same
            noise, so their differences can be paired.
        grid: each axis's values, as a list of numbers or strings, or as a dict from label to any
            value.
        horizon: T, unless the grid has an axis "horizon". Then each of its values is played from
            round 1, by the policies and environments built for it.
        delay: as in `simulate`, or the name of the axis that holds it. An axis "delay" that no
            builder takes needs no naming.

    The other arguments are those of `simulate`. The result has an instance for each point, with the
    last axis varying fastest, and `labels` names them.

    >>> result = jb.sweep(
    ...     lambda env, epsilon: jb.BonusINF(env.num_arms, epsilon, env.moment_bound(epsilon)),
    ...     lambda gap: jb.Stochastic([0.0, gap], noise=jb.Gaussian(0.1)),
    ...     {"epsilon": [1.5, 2.0], "gap": [0.1, 0.2, 0.4]},
    ...     horizon=10, runs=4,
    ... )
    >>> result.labels[1], result.select(epsilon=2.0).regret.shape
    ({'epsilon': 1.5, 'gap': 0.2}, (3, 4, 10))
    """
    labels, batches = build_grid(policy, env, grid, horizon, delay)
    has_horizons = "horizon" in labels[0]
    for batch in batches[1:]:  # Before any work.
        check_instances(batch.instances, batch.horizon, check_moments=False)
    if state is not None and has_horizons:
        raise ValueError("state does not go with an axis of horizons; sweep each horizon apart")
    results, failures = [], []
    for batch in batches:
        folder = checkpoint
        if has_horizons and checkpoint is not None:
            folder = horizon_folder(checkpoint, batch.horizon)
        try:
            result = run_experiment(
                batch.instances,
                batch.labels,
                horizon=batch.horizon,
                runs=runs,
                seed=seed,
                record=batch.record(record),
                checkpoint=folder,
                progress=progress,
                on_failure=on_failure,
                check_moments=check_moments,
                devices=devices,
                part=part,
                comparator=comparator,
                state=state,
                engine=engine,
            )
        except SimulationError as error:
            if not has_horizons or error.result is None:
                raise
            result = error.result
            failures.append(f"among the points with horizon={batch.horizon}, {error}")
        results.append(result)
    result = horizons.join(results, labels) if has_horizons else results[0]
    if failures:
        raise SimulationError(failures[0], result)
    return result


def build_grid(
    policy: Any,
    env: Any,
    grid: Mapping[str, Iterable[Any]] | None,
    horizon: int | None,
    delay: int | str = 0,
) -> tuple[list[Label], list[Batch]]:
    """Every point's label in the result's order, and the instances of each horizon."""
    sides = {"policy": policy, "env": env}
    axes = {name: _axis(name, side) for name, side in sides.items() if isinstance(side, Mapping)}
    for name, values in (grid or {}).items():
        if name in _RESERVED and name != "horizon":
            raise ValueError(f"an axis of the grid cannot be called {name!r}; rename it")
        axes[name] = _horizon_axis(values) if name == "horizon" else _axis(name, values)
    if not axes:
        raise ValueError("sweep needs a grid, or a dict of policies or environments; use simulate")
    if (horizon is None) != ("horizon" in axes):
        raise ValueError('give the horizon once: as horizon=, or as an axis "horizon" of the grid')
    settings = [name for name in axes if name != "horizon"]
    reads = {name: _axes_read(name, side, settings) for name, side in sides.items()}
    unused = [name for name in settings if name not in reads["policy"] + reads["env"]]
    if "delay" in unused and delay == 0:
        delay = "delay"
    if isinstance(delay, str) and delay not in settings:
        raise ValueError(f"delay must be a number, or an axis of the grid, got {delay!r}")
    if "delay" in unused and delay != "delay":
        raise ValueError('give the delay once: as delay=, or as an axis "delay" of the grid')
    if unused := [name for name in unused if name != delay]:
        raise ValueError(
            f"the grid has an axis {unused[0]!r}, but no function that builds a policy or an "
            "environment has a parameter of that name"
        )
    labels = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]

    def batch(rounds: int) -> Batch:
        points = [label for label in labels if label.get("horizon", rounds) == rounds]
        environments: dict[tuple, tuple[Any, int]] = {}
        instances = []
        for label in points:
            offered = {name: axes[name][label[name]] for name in axes} | {"horizon": rounds}
            key = tuple(label[name] for name in reads["env"])
            if key not in environments:
                stream = len(environments)
                environments[key] = _build(offered.get("env", env), offered, label), stream
            offered["env"], stream = environments[key]
            built = _build(offered.get("policy", policy), offered, label)
            instances.append(
                Instance(
                    built,
                    offered["env"],
                    stream,
                    offered[delay] if isinstance(delay, str) else delay,
                )
            )
        return Batch(rounds, instances, points)

    return labels, [batch(rounds) for rounds in axes.get("horizon") or [checks.horizon(horizon)]]


def horizon_folder(checkpoint: PathLike, horizon: int) -> Path:
    return Path(checkpoint) / f"horizon-{horizon}"


def _axis(name: str, values: Any) -> dict[Any, Any]:
    """The axis as a dict from label to value."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ValueError(f"the axis {name!r} must be a list of values, got {values!r}")
    given = list(values)
    labels = [plain(label) for label in given]
    if not all(isinstance(label, bool | int | float | str) for label in labels):
        raise ValueError(
            f"the axis {name!r} must hold numbers or strings; for other values, pass a dict from "
            "label to value"
        )
    if not labels or len(set(labels)) < len(labels) or any(label != label for label in labels):
        raise ValueError(f"the axis {name!r} must have at least one value, no repeats and no NaN")
    exact = [value.item() if hasattr(value, "item") else value for value in given]
    return dict(zip(labels, values.values() if isinstance(values, Mapping) else exact, strict=True))


def _horizon_axis(values: Any) -> dict[int, int]:
    whole = [checks.horizon(value) for value in _axis("horizon", values).values()]
    return _axis("horizon", whole)


def _axes_read(role: str, side: Any, axes: Sequence[str]) -> list[str]:
    builders = side.values() if isinstance(side, Mapping) else [side]
    wanted = {role}.union(*(_wanted(builder, axes) for builder in builders))
    return [name for name in axes if name in wanted]


def _wanted(builder: Any, offered: Iterable[str]) -> list[str]:
    """Which of the offered names a builder takes. `**keywords` takes the grid's own axes."""
    if not callable(builder):
        return []
    parameters = signature_of(builder).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return [name for name in offered if name in parameters or (takes_all and name not in _RESERVED)]


def _build(builder: Callable | Any, offered: dict[str, Any], label: dict[str, Any]) -> Any:
    if not callable(builder):
        return builder
    arguments = {name: offered[name] for name in _wanted(builder, offered)}
    try:
        signature_of(builder).bind(**arguments)
    except TypeError as error:
        raise ValueError(f"cannot build the point {label}: {error}; add it to the grid") from None
    try:
        return builder(**arguments)
    except ValueError as error:
        raise ValueError(f"at the point {label}: {error}") from error
