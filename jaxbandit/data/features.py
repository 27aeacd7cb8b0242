"""`read_features`: a row of features for each arm, matched by name."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbandit.data import cells
from jaxbandit.data.sheet import Column, Format, Sheet, listed
from jaxbandit.data.sources import reading


def read_features(
    source: Any,
    names: Sequence[str],
    *,
    exclude: Sequence[str] = (),
    header: bool | None = None,
    skip_rows: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    quiet: bool = False,
) -> np.ndarray:
    """The features [K, d] of the arms `names`, in that order.

    The source has a row an arm, in any order, with the arm's name in one column. A bare array of
    numbers has no names, so its rows are taken in order. The formats and the options are those of
    `read_table`.

    >>> jb.read_features({"arm": ["tram", "bus"], "stops": [9, 14]}, ["bus", "tram"])
    array([[14.],
           [ 9.]])
    """
    names = [cells.tidy(str(name)) for name in names]
    given = Format(header, skip_rows, delimiter, decimal, encoding, sheet, lambda name: True)
    with reading(source, given, quiet=quiet) as stored:
        if stored.ragged:
            raise ValueError(next(iter(stored.ragged.values())))
        key, rows = _match(stored, names)
        is_headed = any(column.heading for column in stored.columns)
        stored.exclude(exclude)
        stored.rows = stored.rows[rows]
        columns = [_cut(own, rows, stored) for own in stored.columns if own is not key]
        reasons = {column: column.kind for column in columns if column.kind != "numbers"}
        if is_headed:
            reasons |= {own: "an index" for own in columns if own not in reasons and _is_index(own)}
        stored.leave_out(reasons)
        kept = [column for column in columns if column not in reasons]
        if not kept:
            raise ValueError("; ".join(["there is no column of numbers", *stored.notes]))
        features = np.column_stack([column.values for column in kept])
        if not np.isfinite(features).all():
            row, place = np.argwhere(~np.isfinite(features))[0].tolist()
            spoilt = [column for column in kept if len(column.finite) < len(names)]
            hint = f", or {stored.excluding(spoilt)}" * (len(kept) > len(spoilt))
            raise ValueError(f"{stored.fault(kept[place], row)}; correct it{hint}")
        return features


def _is_index(column: Column) -> bool:
    is_index = cells.names_nothing(column.heading) or column.heading.lower() in ("index", "id", "#")
    return bool(is_index) and column.is_whole and not column.spoilt


def _cut(column: Column, rows: list[int], sheet: Sheet) -> Column:
    spoilt = {new: column.spoilt[old] for new, old in enumerate(rows) if old in column.spoilt}
    cut = Column(column.heading, column.position, column.kind, column.values[rows], spoilt)
    if cut.kind != "numbers":
        cut.settle(sheet.decimal)
    return cut.as_numbers(sheet.decimal) if cut.kind == "true or false" else cut


def _match(sheet: Sheet, names: list[str]) -> tuple[Column | None, list[int]]:
    """The column of names, and each arm's row."""
    count = len(sheet.rows)
    if all(column.kind == "numbers" and not column.heading for column in sheet.columns):
        if count != len(names):
            raise ValueError(f"features needs a row for each of {len(names)} arms, got {count}")
        return None, list(range(count))
    # Letter case counts only where it tells two arms apart.
    fold = str.casefold if len({name.casefold() for name in names}) == len(names) else str
    wanted = {fold(name) for name in names}
    labels = {own: [fold(own.text(row)) for row in range(count)] for own in sheet.columns}
    key = max(labels, key=lambda column: len(wanted.intersection(labels[column])))
    found = collections.Counter(labels[key])
    if not wanted & found.keys():
        raise ValueError(
            f"no column holds the arms' names, {listed(names)}; features need a row an arm, with "
            "its name in one column"
        )
    if missing := [name for name in names if fold(name) not in found]:
        raise ValueError(f"column {key.name!r} has no row for the arm(s) {listed(missing)}")
    if repeated := [name for name in names if found[fold(name)] > 1]:
        raise ValueError(f"column {key.name!r} has more than one row for {listed(repeated)}")
    if others := [key.text(row) for row, label in enumerate(labels[key]) if label not in wanted]:
        sheet.notes.append(f"left out the rows of {listed(others)}, which are not among the arms")
    row_of = {label: row for row, label in enumerate(labels[key])}
    return key, [row_of[fold(name)] for name in names]
