"""Reading an experiment from TOML. docs/experiment-files.md has the format."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from jaxbandit import data, environments
from jaxbandit.analysis import catalogue
from jaxbandit.cli.toml_text import read_toml
from jaxbandit.core import checks
from jaxbandit.core.annotations import signature_of
from jaxbandit.environments.linear import is_linear
from jaxbandit.game.contract import trace_environment
from jaxbandit.game.sharing import trace_together
from jaxbandit.policies.base import AnyPolicy
from jaxbandit.simulation.recording import Record

FORMAT_VERSION = 1

Place = tuple[str, ...]

_SETTINGS = (
    "format_version",
    "horizon",
    "runs",
    "seed",
    "precision",
    "check_moments",
    "on_failure",
    "comparator",
    "delay",
    "engine",
)
_SECTIONS = "grid", "record", "policies", "environments"
_TRUTH_IN_WORDS = "true", "false", "yes", "no", "on", "off"


@dataclasses.dataclass(frozen=True)
class Experiment:
    """The arguments of `sweep`."""

    policies: dict[str, Callable]
    environments: Callable | dict[str, Callable]
    grid: dict[str, list]
    record: Record
    precision: str | None
    settings: dict[str, Any]


def read_experiment(path: Path) -> Experiment:
    return _Reader(path).experiment()


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._text, self._top = read_toml(path)
        # By the environment's id, which holding the environment keeps from being used again.
        self._features: dict[int, _WithFeatures] = {}

    def experiment(self) -> Experiment:
        top = self._top
        version = checks.integer("format_version", top.get("format_version", 1), at_least=1)
        if version > FORMAT_VERSION:
            self._fail(("format_version",), f"format {version} needs a later jaxbandit; upgrade it")
        self._check_keys((), top, [*_SETTINGS, *_SECTIONS])
        if "precision" in top:
            checks.choice("precision", top["precision"], "float32", "float64")
        if "engine" in top:
            checks.choice("engine", top["engine"], "fast", "plain")
        self._grid, record = dict(self._table(("grid",))), self._table(("record",))
        passed_on = set(_SETTINGS) - {"format_version", "precision"}
        if "horizon" in top and "horizon" in self._grid:
            self._fail(("grid", "horizon"), "the horizon is also set at the top; keep one")
        if isinstance(top.get("horizon"), list):
            self._grid["horizon"] = top["horizon"]
            passed_on.remove("horizon")
        delay = top.get("delay")
        if isinstance(delay, list) and "delay" not in self._grid:
            self._grid["delay"], delay = delay, "$delay"
        used = {
            "horizon",
            "delay",
            *_references(top.get("policies"), top.get("environments"), delay),
        }
        if isinstance(delay, str):
            self._check_values((), {"delay": delay})
            top = top | {"delay": delay.removeprefix("$")}
        self._check_keys(("record",), record, signature_of(Record).parameters)
        policies = {name: self._policy(name) for name in self._entries("policies")}
        envs = {name: self._environment(name) for name in self._entries("environments")}
        for axis in self._grid.keys() - used:
            self._fail(("grid", axis), f'nothing uses this axis; write "${axis}" where it belongs')
        return Experiment(
            policies,
            envs if len(envs) > 1 else next(iter(envs.values())),
            self._grid,
            Record(**record),
            top.get("precision"),
            {key: value for key, value in top.items() if key in passed_on},
        )

    def _policy(self, name: str) -> Callable:
        place = "policies", name
        options = dict(self._table(place))
        kind = options.pop("type", name)
        if kind not in (names := catalogue.policy_names(AnyPolicy)):
            hint = catalogue.suggestion(kind, names)
            self._fail(self._type_place(place), f"there is no algorithm {kind!r}; {hint}")
        takes, needs = catalogue.parameters_of(kind), catalogue.facts_for(kind)
        if "practical" in options:
            self._fail((*place, "practical"), f'write type = "{kind}.practical" instead')
        self._check_keys(place, options, ["type", *takes])
        self._check_values(place, options)
        if "epsilon" in needs and "epsilon" not in options:
            self._fail(place, f"{kind} needs epsilon, such as epsilon = 1.5")

        def build(env: Any, horizon: int, **point: Any) -> Any:
            given = self._resolve(options, point | {"horizon": horizon})
            if "sigma" in needs and "sigma" not in given:
                given["sigma"] = env.moment_bound(given["epsilon"])
            facts = {"num_arms": env.num_arms, "horizon": horizon}
            known = self._features.get(id(env))
            features = known[1] if known else np.eye(env.num_arms)
            if "features" in needs:
                facts["features"] = features
            filled_in = {fact: value for fact, value in facts.items() if fact in needs}
            if catalogue.is_contextual(kind):
                context = trace_together([env], trace_environment).traced.context
                return catalogue.build_contextual(kind, context, features, **filled_in | given)
            return catalogue.constructor_of(kind)(**filled_in | given)

        return self._builder(place, build, ["env", "horizon", *_references(options)])

    def _environment(self, name: str) -> Callable:
        place = "environments", name
        options = {"type": name, **self._table(place)}
        self._check_call(place, options, extra=["features", "theta"])

        def build(**point: Any) -> Any:
            env, features = self._call(options, point)
            if not hasattr(env, "mean_losses"):
                raise ValueError(f"{options['type']} is not an environment")
            if features is not None:
                self._features[id(env)] = _WithFeatures([env, features])
            return env

        return self._builder(place, build, ["horizon", *_references(options)])

    def _builder(self, place: Place, build: Callable, names: list[str]) -> Callable:
        """`build` with the signature that `sweep` reads, and with its place in its errors."""

        def located(**arguments: Any) -> Any:
            try:
                return build(**arguments)
            except (TypeError, ValueError) as error:
                self._fail(place, str(error))

        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters = [inspect.Parameter(name, keyword) for name in dict.fromkeys(names)]
        located.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return located

    def _resolve(self, value: Any, point: dict[str, Any]) -> Any:
        if isinstance(value, str) and value.startswith("$"):
            return point[value[1:]]
        if isinstance(value, list):
            return [self._resolve(item, point) for item in value]
        if isinstance(value, dict) and "type" in value:
            return self._call(value, point)[0]
        if isinstance(value, dict):
            return {key: self._resolve(item, point) for key, item in value.items()}
        return value

    def _call(self, options: dict[str, Any], point: dict[str, Any]) -> tuple[Any, Any]:
        """What a table with a `type` stands for, and the features that go with it."""
        function = _CALLABLE[options["type"]]
        takes = signature_of(function).parameters
        given = {key: value for key, value in options.items() if key != "type"}
        inner = given.pop("env") if isinstance(given.get("env"), dict) else None
        given, inherited = self._resolve(given, point), None
        if inner is not None:
            given["env"], inherited = self._call(inner, point)
            # A wrapper that takes features keeps linear means linear.
            if inherited is not None and "features" in takes and "decoy" not in given:
                means = getattr(given["env"], "means", 0.0)
                if np.ndim(means) == 1 and is_linear(means, np.asarray(inherited, float)):
                    given.setdefault("features", inherited)
        columns = _column_names(given.get("contexts"))
        if isinstance(given.get("table"), str):
            given["table"] = data.read_table(self._table_path(given["table"]), contexts=columns)
            if columns:
                given["contexts"] = given["table"].contexts
        elif columns:
            raise ValueError('contexts names columns, so the table must be a file, as in "it.csv"')
        if isinstance(instance := given.get("features"), environments.LinearInstance):
            given["features"] = instance.features
            if "means" not in given:
                given.setdefault("theta", instance.theta)
        features = given.get("features") if "features" in takes else given.pop("features", None)
        if "theta" in given and "theta" not in takes:
            if features is None or "means" in given:
                raise ValueError("theta needs features, and takes the place of means")
            given["means"] = np.asarray(given.pop("theta"), float) @ np.asarray(features, float).T
        made = function(**given)
        if isinstance(made, _WithFeatures):
            made, inherited = made
        return made, inherited if features is None else features

    def _table_path(self, text: str) -> Path:
        if not text.isprintable():
            raise ValueError(
                f"the path {text!r} has a backslash that TOML reads as an escape; write / instead"
            )
        # A file written on Windows also runs on a cluster.
        paths = [self._path.parent / Path(s).expanduser() for s in (text, text.replace("\\", "/"))]
        return next(filter(Path.exists, paths), paths[0])

    def _check_call(self, place: Place, options: dict[str, Any], extra: Iterable[str]) -> None:
        kind = options["type"]
        if not isinstance(kind, str) or kind not in _CALLABLE:
            hint = catalogue.suggestion(kind, _CALLABLE)
            self._fail(self._type_place(place), f"there is no type {kind!r}; {hint}")
        self._check_keys(
            place, options, ["type", *signature_of(_CALLABLE[kind]).parameters, *extra]
        )
        self._check_values(place, options)

    def _check_values(self, place: Place, options: dict[str, Any]) -> None:
        for key, value in options.items():
            if isinstance(value, dict):
                if "type" not in value:
                    self._fail((*place, key), 'this table needs a type, such as type = "Gaussian"')
                self._check_call((*place, key), value, extra=["features", "theta"] * (key == "env"))
            for axis in set(_references(value)) - {"horizon", *self._grid}:
                hint = catalogue.suggestion(axis, self._grid) if self._grid else "add a [grid]"
                self._fail((*place, key), f"the grid has no axis {axis!r}; {hint}")

    def _check_keys(self, place: Place, table: dict[str, Any], valid: Iterable[str]) -> None:
        for key in table:
            if key not in valid:
                self._fail(
                    (*place, key), f"unknown key {key!r}; {catalogue.suggestion(key, valid)}"
                )
            # As text, "false" would count as true.
            value = table[key]
            if isinstance(value, str) and value.strip().lower() in _TRUTH_IN_WORDS:
                self._fail((*place, key), f"write true or false with no quotes, not {value!r}")

    def _entries(self, section: str) -> list[str]:
        if not (names := list(self._table((section,)))):
            example = "BonusINF" if section == "policies" else "Stochastic"
            self._fail((section,), f"add at least one table, such as [{section}.{example}]")
        return names

    def _table(self, place: Place) -> dict[str, Any]:
        table = self._top
        for key in place:
            table = table.get(key, {})
            if not isinstance(table, dict):
                self._fail(place, f"this must be a table, written [{'.'.join(place)}]")
        return table

    def _type_place(self, place: Place) -> Place:
        return (*place, "type") if "type" in self._table(place) else place

    def _fail(self, place: Place, problem: str) -> NoReturn:
        # TOML parsers keep no positions, so find each key of the path in turn.
        text, position, line = re.sub(r"#.*", "", self._text), 0, ""
        for key in place:
            if found := re.compile(rf"(?<![\w$]){re.escape(key)}[\"']?\s*[=.\]]").search(
                text, position
            ):
                position = found.end()
                line = f", line {text.count(chr(10), 0, found.start()) + 1}"
        raise ValueError(f"{self._path}{line}, at {'.'.join(place)}: {problem}") from None


def _references(*values: Any) -> Iterator[str]:
    """The axes that are named, as "$axis", anywhere inside the values."""
    for value in values:
        if isinstance(value, str) and value.startswith("$"):
            yield value[1:]
        elif isinstance(value, dict | list):
            yield from _references(*(value.values() if isinstance(value, dict) else value))


def _column_names(contexts: Any) -> list[str]:
    """The columns that `contexts` names, or none if it holds the numbers themselves."""
    names = contexts if isinstance(contexts, list) else [contexts]
    return names if all(isinstance(name, str) for name in names) else []


class _WithFeatures(tuple):
    """An environment, and the features that come with it."""


def _flight_carriers() -> _WithFeatures:
    flights = data.flight_carriers()
    return _WithFeatures([environments.Bootstrap(flights.values), flights.features])


def _flight_contexts() -> environments.Bootstrap:
    flights = data.flight_contexts()
    return environments.Bootstrap(flights.values, contexts=flights.contexts)


def _flight_groups() -> _WithFeatures:
    flights = data.flight_groups()
    return _WithFeatures([environments.Empirical(flights.samples), flights.features])


_CALLABLE: dict[str, Callable] = {
    **{name: getattr(environments, name) for name in environments.__all__},
    "flight_carriers": _flight_carriers,
    "flight_contexts": _flight_contexts,
    "flight_groups": _flight_groups,
}
