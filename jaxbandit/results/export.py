"""A result as a tidy table or a labelled array."""

import csv
import importlib
import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbandit.core import display, files
from jaxbandit.results import horizons, labels


class Tidy(NamedTuple):
    labels: Sequence[dict[str, Any]]
    run_axis: str  # "run", or the axis that was pooled
    runs: Sequence[Any]
    rounds: np.ndarray  # [points], or [instances, points]
    fields: dict[str, np.ndarray]  # [instances, runs, points, ...]

    def columns(self, instance: int) -> dict[str, np.ndarray]:
        """One instance's rows, less its labels. A field with arms gets a column for each."""
        rounds = self.rounds[instance] if self.rounds.ndim > 1 else self.rounds
        kept = horizons.is_distinct(rounds)
        columns = {
            self.run_axis: np.repeat(self._run_labels(), kept.sum()),
            "round": np.tile(rounds[kept], len(self.runs)),
        }
        for name, values in self.fields.items():
            for index in np.ndindex(values.shape[3:]):
                column = "_".join([self.column_name(name), *map(str, index)])
                columns[column] = values[instance][:, kept, *index].ravel()
        return columns

    def _run_labels(self) -> np.ndarray:
        """NumPy would turn a mix of numbers and names into text."""
        return np.array(self.runs, object if len(set(map(type, self.runs))) > 1 else None)

    def column_name(self, field: str) -> str:
        """An axis of the grid may have the name of a recorded field."""
        return f"recorded_{field}" if field in (*self.labels[0], self.run_axis, "round") else field


def widened(values: np.ndarray) -> np.ndarray:
    """The same numbers in one of NumPy's own dtypes, since pandas has no bfloat16 or int4."""
    if not files.is_extra(values.dtype):
        return values
    return values.astype(np.int8 if jax.dtypes.issubdtype(values.dtype, np.integer) else np.float32)


def write_csv(path: files.PathLike, tidy: Tidy) -> None:
    with files.replacing(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(map(display.for_spreadsheet, [*tidy.labels[0], *tidy.columns(0)]))
        for instance, label in enumerate(tidy.labels):
            shared = [display.for_spreadsheet(value) for value in label.values()]
            runs, *columns = (column.tolist() for column in tidy.columns(instance).values())
            rows = zip(map(display.for_spreadsheet, runs), *columns, strict=True)
            writer.writerows((*shared, *row) for row in rows)
        text.detach()


def as_dataframe(tidy: Tidy) -> Any:
    pandas = _optional("pandas")
    frames = (pandas.DataFrame(label | tidy.columns(i)) for i, label in enumerate(tidy.labels))
    return pandas.concat(frames, ignore_index=True)


def as_dataset(tidy: Tidy) -> Any:
    axes = labels.axes_of(tidy.labels)
    point, rounds = "round", tidy.rounds
    if rounds.ndim > 1:
        point = "point"
        rounds = rounds[[places[0] for places in labels.groups(tidy.labels, ["horizon"])]]
    grid = tuple(map(len, axes.values()))
    variables = {}
    for name, values in tidy.fields.items():
        extra = [f"{name}_axis_{index}" for index in range(values.ndim - 3)]
        if name in _BY_ARM and len(extra) == 1:
            extra = ["arm"]
        variables[tidy.column_name(name)] = (
            [*axes, tidy.run_axis, point, *extra],
            values.reshape(grid + values.shape[1:]),
        )
    coordinates = {
        tidy.run_axis: tidy._run_labels(),
        "round": (["horizon", point][-rounds.ndim :], rounds),
    }
    return _optional("xarray").Dataset(variables, axes | coordinates)


_BY_ARM = "pulls", "probabilities", "regret_by_arm", "threshold", "bonus", "estimate"


def _optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this export needs {name}: pip install {name}") from error
