"""A table as it was stored: named columns, before any of them is taken for an arm."""

import dataclasses
import fnmatch
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxbandit.core import checks
from jaxbandit.data import cells

MAX_CELLS = 10**8
MAX_BYTES = 32 * MAX_CELLS
SAMPLE_ROWS = 200
_EXACT_BELOW = 2.0**53


def require_size(count: float, limit: int | None = None, unit: str = "cells") -> None:
    if count > (limit := limit or MAX_CELLS):
        raise ValueError(
            f"the table is over the limit of {limit:,} {unit}, counted after decompression; "
            "keep fewer rows or columns"
        )


def loses_digits(values: np.ndarray) -> bool:
    """Whether floats are so large that two ids may have become one."""
    return bool(np.isfinite(values[np.abs(values) >= _EXACT_BELOW]).any())


class Format(NamedTuple):
    """What the user says about how a table is stored. None is for the reader to work out."""

    header: bool | None = None
    skip_rows: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    # Whether a column, given its name, is to stay text even if it looks like numbers.
    is_label: Callable[[str], object] = cells.names_arms

    def check(self) -> "Format":
        if self.header not in (None, True, False):
            raise ValueError(f"header must be True, False or None, got {self.header!r}")
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, ".", ",")
        if self.delimiter is not None and not re.fullmatch(r'[^"\r\n\w]', str(self.delimiter)):
            raise ValueError(f"delimiter must be one punctuation mark, got {self.delimiter!r}")
        return self._replace(skip_rows=checks.integer("skip_rows", self.skip_rows, at_least=0))


@dataclasses.dataclass(eq=False)
class Column:
    heading: str  # empty if it has none
    position: int  # from 1
    kind: str  # as in cells.kind_of
    values: np.ndarray  # floats for numbers, and otherwise strings
    spoilt: dict[int, str] = dataclasses.field(default_factory=dict)  # by row, where NaN
    written: np.ndarray | None = None  # the cells as strings, kept if the floats lose digits

    @property
    def name(self) -> str:
        return self.heading or f"column {self.position}"

    @property
    def is_clock(self) -> bool:
        return self.kind == "dates" or bool(cells.names_rounds(self.heading))

    @property
    def finite(self) -> np.ndarray:
        return self.values[np.isfinite(self.values)]

    @property
    def is_whole(self) -> bool:
        return not any((own[np.isfinite(own)] % 1).any() for own in np.split(self.values, [50]))

    @property
    def labels(self) -> np.ndarray:
        """Values that differ wherever the cells do."""
        return self.values if self.written is None else self.written

    def text(self, index: int) -> str:
        return cells.label(self.spoilt.get(index, self.labels[index]))

    def settle(self, decimal: str | None, *, is_label: object = False) -> None:
        """Find the kind of a column whose values are still strings."""
        present = (cell for cell in map(str.strip, self.values) if not cells.is_missing(cell))
        self.kind = cells.kind_of(itertools.islice(present, SAMPLE_ROWS))
        if self.kind == "numbers":
            self.kind = "text"
            if not is_label:
                self.as_numbers(decimal)

    def as_numbers(self, decimal: str | None) -> "Column":
        if self.kind != "numbers":
            texts, self.kind = self.values, "numbers"
            self.values = np.array([cells.number(text, decimal) for text in texts], float)
            self.spoilt = {int(i): texts[i] for i in np.flatnonzero(~np.isfinite(self.values))}
            self.written = texts if loses_digits(self.values) else None
        return self


@dataclasses.dataclass
class Sheet:
    columns: list[Column]
    rows: np.ndarray  # each row's number as an editor shows it, from 1
    ragged: dict[int, str] = dataclasses.field(default_factory=dict)  # a message, by row number
    notes: list[str] = dataclasses.field(default_factory=list)
    decimal: str | None = None
    faults: list[str] = dataclasses.field(default_factory=list)  # errors, unless rows may go
    excluded: Sequence[Column] = ()
    contexts: Sequence[Column] = ()
    meaning: str = "losses"  # of the values, as `read_table` was told
    needs_rounds: bool = False  # so a log will not do

    def drop(self, what: str, fault: str) -> None:
        self.faults.append(fault)
        self.notes.append(f"dropped {what}, as {fault}")

    def cut(self, end: int) -> None:
        self.rows = self.rows[:end]
        for column in self.columns:
            column.values = column.values[:end]
            column.written = None if column.written is None else column.written[:end]

    def find(self, names: str | Sequence[str], option: str) -> list[Column]:
        found = []
        for name in [names] if isinstance(names, str) else names:
            matches = [column for column in self.columns if column.name == cells.tidy(str(name))]
            if len(matches) != 1:
                raise ValueError(
                    f"{option} names {name!r}, but {len(matches) or 'no'} columns have that name; "
                    f"the columns are {listed([column.name for column in self.columns])}"
                )
            found += matches
        return found

    def exclude(self, names: str | Sequence[str]) -> None:
        self.excluded = self.find(names, "exclude")
        self.columns = [column for column in self.columns if column not in self.excluded]

    def set_contexts_aside(self, patterns: str | Sequence[str], taken: Sequence[Column]) -> None:
        """A pattern such as "x_*" passes over the columns that other options have `taken`."""
        free = [column for column in self.columns if column not in taken]
        names = {column.name for column in (*self.columns, *self.excluded)}
        chosen: list[str] = []
        for given in [patterns] if isinstance(patterns, str) else patterns:
            pattern = cells.tidy(str(given))
            matches = [column.name for column in free if column.name == pattern]
            if pattern not in names:
                matches = [each.name for each in free if fnmatch.fnmatchcase(each.name, pattern)]
            if not matches:
                why = "another option names it too" if pattern in names else "no column matches"
                raise ValueError(
                    f"contexts names {given!r}, but {why}; the columns left are "
                    + listed([column.name for column in free])
                )
            chosen += matches
        self.contexts = self.find(list(dict.fromkeys(chosen)), "contexts")
        self.columns = [column for column in self.columns if column not in self.contexts]
        for column in self.contexts:
            if not len(column.as_numbers(self.decimal).finite):
                raise ValueError(
                    f"{self.fault(column, 0)}, nor is any other cell of that context; turn a "
                    "category into columns of 0 and 1, as pandas.get_dummies does"
                )

    def excluding(self, more: Iterable[Column]) -> str:
        return f"pass exclude={[column.name for column in (*self.excluded, *more)]}"

    def as_log(self, arm: Column, value: Column) -> str:
        hint = (
            f" (to read it as a log, name the arm and value, as with log={[arm.name, value.name]})"
        )
        return "" if self.needs_rounds else hint

    def leave_out(self, reasons: dict[Column, str]) -> None:
        by_reason: dict[str, list[str]] = {}
        for column, reason in reasons.items():
            # Spreadsheets pad with columns that have neither name nor content.
            if column.heading or column.kind != "empty":
                by_reason.setdefault(reason, []).append(column.name)
        self.notes += [f"left out {listed(names)} ({why})" for why, names in by_reason.items()]

    def fault(self, column: Column, index: int) -> str:
        text = column.text(index)
        problem = f"{text!r:.60} is not a finite number" if text else "the cell is empty"
        if text == cells.UNCALCULATED:
            problem = "its formula was never calculated (open and save it in a spreadsheet)"
        elif self.decimal is None and "," in text and (marks := cells.marks_that_fit(text)):
            problem += f" (if it is, pass {' or '.join(f'decimal={own!r}' for own in marks)})"
        return f"row {self.rows[index]}, column {column.name!r}: {problem}"


def listed(names: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f"{name!r:.60}" for name in names[:most]) + rest
