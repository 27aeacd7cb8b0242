"""`read_table`: your own losses, from a file, an array or a DataFrame."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxbandit.core import checks
from jaxbandit.data import cells
from jaxbandit.data.long_form import read_log, read_long
from jaxbandit.data.roles import Roles, find_propensity, find_roles, names_losses
from jaxbandit.data.sheet import SAMPLE_ROWS, Format, Sheet, listed
from jaxbandit.data.sources import reading
from jaxbandit.data.wide_form import read_wide, without_footer

_MISSING_CODE = re.compile(r"-1|-?9{2,}(\.9+)?|-999\.25|-32768|65535").fullmatch


class Log(NamedTuple):
    """The decisions of a log, in the order of its rows. Each array is [rows].

    Attributes:
        arms: the arm that was chosen, as an index into the table's `names`.
        losses: its loss.
        propensities: the probability with which it was chosen, or None if the log does not say.
    """

    arms: np.ndarray
    losses: np.ndarray
    propensities: np.ndarray | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Losses by round and arm. It converts to an array, so `jb.Bootstrap(table)` works.

    Attributes:
        names: the arms' names.
        values: [rows, K], finite losses. For a log, each column has that arm's first losses, cut
            to the count of the arm with the fewest.
        notes: what the reader left out, dropped or guessed.
        samples, weights: of a log, all of each arm's losses, and their inverse propensities if it
            has any, for `Empirical(table.samples, table.weights)`. Otherwise None.
        contexts: [rows, d], what was known before each choice, or None. Its rows are those of
            `log` if there is one, and otherwise those of `values`.
        context_names: the d names of the contexts.
        log: of a log, its decisions in order. Otherwise None.
        meaning: what the losses were made from, as in the `values` of `read_table`. Summaries show
            rewards as rewards.
    """

    names: tuple[str, ...]
    values: np.ndarray
    notes: tuple[str, ...] = ()
    samples: Sequence[np.ndarray] | None = None
    weights: Sequence[np.ndarray] | None = None
    contexts: np.ndarray | None = None
    context_names: tuple[str, ...] = ()
    log: Log | None = None
    meaning: str = "losses"

    def __post_init__(self) -> None:
        checks.choice("meaning", self.meaning, "losses", "rewards", "prices")
        values = checks.array("values", self.values, "rows", "arms")
        names = tuple(map(str, self.names))
        if not len(set(names)) == len(names) == values.shape[1]:
            raise ValueError(f"{values.shape[1]} arms need distinct names, got {listed(names)}")
        object.__setattr__(self, "names", names)
        object.__setattr__(self, "values", values)
        if self.contexts is not None:
            contexts = checks.array("contexts", self.contexts, "rows", "d")
            unnamed = (f"context {place + 1}" for place in range(contexts.shape[1]))
            context_names = tuple(self.context_names) or tuple(unnamed)
            shape = len(values if self.log is None else self.log.arms), len(context_names)
            if contexts.shape != shape:
                raise ValueError(
                    f"contexts needs the table's rows and a column for each name, {list(shape)}, "
                    f"got {list(contexts.shape)}"
                )
            object.__setattr__(self, "contexts", contexts)
            object.__setattr__(self, "context_names", context_names)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        rows = sum(map(len, self.samples)) if self.samples else len(self)
        heading = f"Table of {rows:,} rows and {len(self.names):,} arms: {listed(self.names)}"
        if self.context_names:
            heading += f"; contexts: {listed(self.context_names)}"
        return "\n".join([heading, *self.notes])


def read_table(
    source: Any,
    *,
    values: Literal["losses", "rewards", "prices"] = "losses",
    columns: Sequence[str] | None = None,
    exclude: Sequence[str] = (),
    long: Sequence[str] | None = None,
    log: Sequence[str] | None = None,
    contexts: Sequence[str] = (),
    replay: bool = False,
    drop_bad_rows: bool = False,
    header: bool | None = None,
    skip_rows: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    quiet: bool = False,
) -> Table:
    """Read a table with a row a round and a column an arm, a row for each round and arm, or a log.

    The layout is worked out from the content, and what stays ambiguous is a ValueError that names
    the option to pass. Whatever is left out or guessed is in a warning and in `notes`. The limit is
    1e8 cells.

    Args:
        source: the path of a CSV, TSV, JSON Lines or ARFF file (compressed or not), or of an .npy,
            .npz, .xlsx or Parquet file; or an array, a DataFrame or a dict of columns.
        values: "rewards" are negated. "prices" become negative log returns, with one row fewer.
        columns: the names of the arms' columns. By default, those of numbers that are not counters,
            clocks or totals. An unnamed one is "column 1", "column 2" and so on.
        exclude: columns to leave out.
        long: the names of the round, arm and value columns of a table in long form.
        log: the names of the arm, value and perhaps propensity columns of a log of decisions.
        contexts: the columns that were known before each choice, as names or as patterns such as
            "x_*". They become `Table.contexts`, and are no arms.
        replay: the rounds are to be played in order, so a log is refused.
        drop_bad_rows: drop and count ragged rows, and those with an empty, non-numeric or infinite
            cell, which are otherwise errors. In long form the whole round goes.
        header: whether a row names the columns.
        skip_rows: lines to ignore at the top.
        delimiter, decimal, encoding: of a text file. The decimal mark is "." or ",".
        sheet: the sheet of a workbook, the array of an .npz file, or the file in a .zip.
        quiet: give no warning.

    >>> table = jb.read_table({"day": [1, 2], "bus": [31, 55], "tram": [40, 38]}, exclude=["day"])
    >>> table.names, jb.Bootstrap(table).means
    (('bus', 'tram'), array([43., 39.]))
    """
    checks.choice("values", values, "losses", "rewards", "prices")
    if long is not None and (isinstance(long, str) or not len(set(long)) == len(long) == 3):
        raise ValueError(f"long must name three columns, the round, arm and value, got {long!r}")
    if log is not None and (isinstance(log, str) or not 2 <= len(set(log)) == len(log) <= 3):
        raise ValueError(f"log must name the arm, the value and perhaps a propensity, got {log!r}")
    if long and log and [*log[:2]] == [*long[1:]]:
        long = None  # as the hint for a long table with gaps has it
    if sum(option is not None for option in (columns, long, log)) > 1:
        raise ValueError("columns, long and log are for different forms of table; pass one of them")
    if isinstance(source, Table) and source.samples:
        raise ValueError("this log is read already; give the options where it is read")
    contexts = () if contexts is None else contexts
    meaning = source.meaning if isinstance(source, Table) and values == "losses" else values
    if isinstance(source, Table) and source.contexts is not None:
        contexts = contexts or [name for name in source.context_names if name not in exclude]
        both = np.column_stack([source.values, source.contexts])
        source = dict(zip(source.names + source.context_names, both.T, strict=True))
    arm = long[1] if long else log[0] if log else None

    def is_label(name: str) -> object:
        return (
            columns is None and cells.names_arms(name)
            if arm is None
            else name == cells.tidy(str(arm))
        )

    given = Format(header, skip_rows, delimiter, decimal, encoding, sheet, is_label)
    with reading(source, given, quiet=quiet) as stored:
        without_footer(stored)
        if stored.ragged:
            stored.drop(f"{len(stored.ragged):,} ragged row(s)", next(iter(stored.ragged.values())))
        stored.meaning, stored.needs_rounds = values, replay or values == "prices"
        # Bad rows are dropped in any case, so that the hint to drop them is known to work.
        try:
            table = _table_of(stored, values, columns, exclude, long, log, contexts)
        except ValueError as error:
            raise ValueError("; ".join([*stored.faults[:1], str(error)])) from None
        if stored.faults and not drop_bad_rows:
            raise ValueError(f"{stored.faults[0]}; correct it, or pass drop_bad_rows=True")
        # In place, since building the table again would copy its arrays.
        object.__setattr__(table, "meaning", meaning)
        return table


def as_table(source: Any, *, replay: bool = False, **options: Any) -> Table:
    """For functions that take a table. Every column of a bare array is an arm."""
    if isinstance(source, Table) and not options:
        return source
    is_array = getattr(source, "dtype", np.dtype("O")).kind in "biuf"
    if options or np.ma.is_masked(source) or not (is_array or isinstance(source, list | tuple)):
        return read_table(source, replay=replay, **options)
    values = checks.array("table", source, "rows", "arms")
    return Table(tuple(f"column {i + 1}" for i in range(values.shape[1])), values)


def _table_of(
    sheet: Sheet,
    meaning: str,
    columns: Sequence[str] | None,
    exclude: Sequence[str],
    long: Sequence[str] | None,
    log: Sequence[str] | None,
    contexts: Sequence[str],
) -> Table:
    option = "long" if long else "log" if log else "columns"
    named = sheet.find(long or log or (() if columns is None else columns), option)
    sheet.exclude(exclude)
    sheet.set_contexts_aside(contexts, named)
    kept = [column for column in named if column not in sheet.excluded]
    roles = Roles(*named) if long else None
    if log:
        arm, value, *given = named
        weighted = (
            [column for column in given if column in kept]
            if given
            else [find_propensity(sheet, arm, value)]
        )
        roles = Roles(None, arm, value, *weighted)
    if columns is None and (roles := roles or find_roles(sheet)):
        heading = roles.value.heading
        gains = re.search(r"(price)|reward|click|conver|revenue|profit", heading.lower())
        if meaning == "losses" and gains:
            guess = "prices" if gains[1] and roles.round else "rewards"
            sheet.notes.append(f"took {heading!r} for losses; if not, pass values={guess!r}")
        elif meaning == "rewards" and names_losses(heading):
            sheet.notes.append(f"took {heading!r} for rewards; if not, pass values='losses'")
    if roles and not roles.round:
        if sheet.needs_rounds:
            what = "prices" if meaning == "prices" else "replays"
            raise ValueError(f"{what} need common rounds, and this is a log, with a row a decision")
        return _table_of_log(sheet, roles, meaning)
    if roles and roles.round:
        names, numbers = read_long(sheet, roles, roles.round)
    else:
        names, numbers = read_wide(sheet, None if columns is None else kept)
    context_names = tuple(column.name for column in sheet.contexts)
    sheet.columns.clear()  # Table makes a copy, and two are enough to hold at once.
    numbers, known = np.split(numbers, [len(names)], axis=1)
    sheet.notes += _missing_codes([*names, *context_names], [*numbers.T, *known.T])
    losses = _as_losses(numbers, meaning, names)
    known = known[: len(losses)]  # a return goes with what was known at the earlier price
    if sheet.faults:
        is_sound = np.isfinite(losses).all(1) & np.isfinite(known).all(1)
        losses, known = losses[is_sound], known[is_sound]
    if not len(losses):
        needed = "two complete rounds running" if meaning == "prices" else "a complete round"
        raise ValueError(f"the table needs {needed}, and has none")
    if meaning == "losses" and _wander(losses[: 5 * SAMPLE_ROWS, :SAMPLE_ROWS]):
        sheet.notes.append("the values drift as prices do; if they are, pass values='prices'")
    shown = known if context_names else None
    return Table(tuple(names), losses, tuple(sheet.notes), None, None, shown, context_names)


def _table_of_log(sheet: Sheet, roles: Roles, meaning: str) -> Table:
    names, rows, arms = read_log(sheet, roles)
    by_arm = np.split(np.argsort(arms, kind="stable"), np.bincount(arms).cumsum()[:-1])
    numbers = roles.value.values[rows]
    known = [column.values[rows] for column in sheet.contexts]
    context_names = tuple(column.name for column in sheet.contexts)
    sheet.notes += _missing_codes(
        [*names, *context_names], [*(numbers[chosen] for chosen in by_arm), *known]
    )
    losses = _as_losses(numbers, meaning, names)
    propensities = roles.propensity.values[rows] if roles.propensity else None
    samples, shortest = [losses[chosen] for chosen in by_arm], min(map(len, by_arm))
    return Table(
        tuple(names),
        np.column_stack([sample[:shortest] for sample in samples]),
        tuple(sheet.notes),
        samples,
        None if propensities is None else [1 / propensities[chosen] for chosen in by_arm],
        np.column_stack(known) if known else None,
        context_names,
        Log(arms, losses, propensities),
    )


def _missing_codes(names: list[str], samples: Any) -> list[str]:
    """A note on a value such as -999 that lies apart from the rest of its arm."""
    for name, own in zip(names[:SAMPLE_ROWS], samples, strict=False):
        for end in (np.fmin.reduce(own), np.fmax.reduce(own)):
            if _MISSING_CODE(code := f"{end:.9g}"):
                rest = np.unique(own[(own != end) & np.isfinite(own)])
                if len(rest) > 3 and (end < 0 <= rest[0] or abs(rest - end).min() > np.ptp(rest)):
                    return [f"took {code} in {name!r} for a value; if it marks a gap, empty it"]
    return []


def _wander(values: np.ndarray) -> bool:
    """Whether most columns are positive and move in small steps, both ways, that add up."""
    if len(values) < 20 or values.min() <= 0:
        return False
    levels = np.log(values)
    steps = np.diff(levels, axis=0)
    is_slow = steps.var(0) < np.minimum(0.01, (0.1 + 20 / len(values)) * levels.var(0))
    return bool(np.mean(is_slow & (steps.min(0) < 0) & (steps.max(0) > 0)) > 0.6)


def _as_losses(numbers: np.ndarray, meaning: str, names: list[str]) -> np.ndarray:
    if meaning != "prices":
        return 0.0 - numbers if meaning == "rewards" else numbers
    if (numbers <= 0).any():
        round, arm = np.argwhere(numbers <= 0)[0]
        raise ValueError(
            f"prices must be positive, but {names[arm]!r} is {numbers[round, arm]:g} in round "
            f"{round + 1}; for returns, pass values='rewards'"
        )
    with np.errstate(all="ignore"):  # a bad price spoils the returns on both sides of it
        return np.log(numbers[:-1] / numbers[1:])
