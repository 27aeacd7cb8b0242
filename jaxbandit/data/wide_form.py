"""A row a round: which columns are arms, and which rows are rounds."""

import collections
import itertools

import numpy as np

from jaxbandit.data import cells, dates
from jaxbandit.data.sheet import SAMPLE_ROWS, Column, Sheet, listed

# Fewer values than this may be in order by chance.
_TELLING = 10
# Dates as 20240131, and the years 2001 to 2033 in Unix seconds down to nanoseconds.
_CLOCKS = [(19e6, 21e6), *((1e9 * unit, 2e9 * unit) for unit in (1, 1e3, 1e6, 1e9))]


def without_footer(sheet: Sheet) -> None:
    """Drop a second table below the first, and the rows at the foot that sum up the others."""
    numeric = [column for column in sheet.columns if column.kind == "numbers"][:SAMPLE_ROWS]
    for index in (own for own in (numeric[-1].spoilt if numeric else ()) if own >= 2):
        words = {own.text(index) for own in numeric if cells.kind_of([own.text(index)]) == "text"}
        again = any(own.heading == own.text(index) != "" for own in sheet.columns[:SAMPLE_ROWS])
        is_set_apart = sheet.rows[index] - sheet.rows[index - 2] > 2
        if is_set_apart and (again or len(words) == len(numeric) > 1):
            sheet.drop("the rows from there on", f"row {sheet.rows[index]} heads a second table")
            sheet.cut(index - (index - 1 in numeric[-1].spoilt))
            break
    while len(sheet.rows) > 2 and _is_total(sheet, last := len(sheet.rows) - 1):
        sheet.notes.append(f"left out row {sheet.rows[last]}, which sums up the others")
        sheet.cut(last)


def _is_total(sheet: Sheet, last: int) -> bool:
    columns = sheet.columns[:SAMPLE_ROWS]
    for column in columns:
        # An arm may be called "mean", and a label then recurs.
        if cells.names_summary(label := column.text(last)) and label not in [*column.values[:-1]]:
            return True
    numeric = [column.values for column in columns if column.kind == "numbers"]
    with np.errstate(all="ignore"):
        sums = [own for own in numeric if np.isclose(own[last], np.nansum(own[:last]), 1e-4, 0)]
    return len([own for own in sums if np.count_nonzero(own) > 4]) >= max(2, len(numeric) - 1)


def read_wide(sheet: Sheet, chosen: list[Column] | None) -> tuple[list[str], np.ndarray]:
    """The arms' names, and the rounds in order of time, with a NaN in each that is to be dropped.

    A round holds the arms' values and then the contexts.
    """
    arms = _find_arms(sheet) if chosen is None else chosen
    names, taken = [column.name for column in arms], set(arms)
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(f"more than one column is named {listed(repeated)}; rename them")
    if len(arms) < 2:
        usable = [own.name for own in sheet.columns if own.kind in ("numbers", "true or false")]
        hint = [f"if those are arms, pass columns={usable}"] * (len(usable) > 1)
        found = f"a bandit needs at least 2 arms, but found {listed(names) or 'none'}"
        raise ValueError("; ".join([found, *sheet.notes, *hint]))
    read = [*arms, *sheet.contexts]
    values = np.array([column.as_numbers(sheet.decimal).values for column in read]).T
    is_finite = np.isfinite(values)
    if bad := np.flatnonzero(~is_finite.all(1)).tolist():
        # A column that is mostly bad is the fault, not the rows.
        spoilt = np.flatnonzero(2 * is_finite[:, : len(arms)].sum(0) < len(values))
        if 0 < len(spoilt) <= len(arms) - 2:
            fault = sheet.fault(arms[spoilt[0]], int(is_finite[:, spoilt[0]].argmin()))
            fault += f" (to do without it, {sheet.excluding(arms[own] for own in spoilt)})"
        else:
            fault = sheet.fault(read[is_finite[bad[0]].argmin()], bad[0])
        # Options that name columns would not hold under another header.
        is_first = chosen is None and not sheet.excluded and bad[0] == 0 < sheet.rows[0] - 1
        if all(own.text(bad[0]) == own.heading for own in arms):
            fault = f"row {sheet.rows[bad[0]]} repeats the header"
        elif is_first and all(own.heading and own.text(0)[:1].isalpha() for own in arms):
            fault += f" (if that row is the header, pass skip_rows={sheet.rows[0] - 1})"
        sheet.drop(f"{len(bad):,} of {len(values):,} rows", fault)
    if sheet.ragged:
        values = np.insert(values, np.searchsorted(sheet.rows, list(sheet.ragged)), np.nan, 0)
    others = (column for column in sheet.columns if column not in taken)
    clocks = [own for own in others if own.is_clock or _are_timestamps(own, arms)]
    clocks = [column for column in clocks if (column.values != column.values[0]).any()]
    clocks.sort(key=lambda own: own.kind != "dates" and not _are_timestamps(own, arms))
    return names, values[::-1] if clocks and _runs_backwards(clocks[0], sheet) else values


def _runs_backwards(clock: Column, sheet: Sheet) -> bool:
    moments = clock.finite if clock.kind == "numbers" else None
    if clock.kind == "dates":
        spread = map(str.strip, clock.values[:: 1 + len(clock.values) // SAMPLE_ROWS])
        moments = dates.moments_of([own for own in spread if cells.kind_of([own]) == "dates"])
    steps = set() if moments is None else set(np.unique(np.sign(np.diff(moments)))) - {0}
    if steps == {-1}:
        sheet.notes.append(f"reversed the rows, since {clock.name!r} runs backwards")
    elif (moments is None or len(steps) > 1) and "date" in (clock.kind + clock.name).lower():
        sheet.notes.append(f"kept the rows' order, which may not be that of {clock.name!r}")
    return steps == {-1}


def _find_arms(sheet: Sheet) -> list[Column]:
    reasons = {own: reason for own in sheet.columns if (reason := _plainly_no_arm(own, sheet))}
    numeric = [column for column in sheet.columns if column not in reasons]
    suspects = _suspects(numeric)
    counting = {column: reason for column in suspects if (reason := counts(column, numeric))}
    # Where nearly every column counts, the table is made that way.
    if len(numeric) - len(counting) >= 2:
        reasons |= counting
    arms = [column for column in numeric if column not in reasons]
    ordered = dict.fromkeys(x for x in suspects if x not in reasons and _is_ordered(x))
    for column in ordered:
        if len(np.unique(column.values)) >= _TELLING and len(ordered) < len(arms):
            hint = f"{sheet.excluding(ordered)} if it is one, or " * (len(arms) - len(ordered) > 1)
            raise ValueError(
                f"column {column.name!r} keeps moving one way, like a counter or a clock; {hint}"
                f"name all the arms with columns={[own.name for own in arms]}"
            )
    sheet.leave_out(reasons)

    def may_count(column: Column) -> bool:
        if column in counting or column.is_clock:
            return True
        rows, is_first = len(column.values), column is arms[0]
        if column not in ordered:
            return is_first and rows == 2 < len(arms) and _starts_a_count(column.values)
        stands_out = len(ordered) < len(arms) and _is_evenly_spaced(column.finite)
        return stands_out or rows >= _TELLING or (is_first and column.is_whole)

    if doubtful := [column.name for column in arms if may_count(column)]:
        sheet.notes.append(f"took {listed(doubtful)} for arms; for a counter, pass exclude=[...]")
    return arms


def _suspects(numeric: list[Column]) -> list[Column]:
    """Those that are whole, huge or mostly in order: one pass spares the rest a closer look."""
    heads = np.array([column.values[:SAMPLE_ROWS] for column in numeric], ndmin=2)
    ups, downs = (heads[:, 1:] > heads[:, :-1]).sum(1), (heads[:, 1:] < heads[:, :-1]).sum(1)
    is_plain = ((heads != np.floor(heads)) & (np.abs(heads) < _CLOCKS[0][0])).any(1)
    is_plain &= 9 * np.minimum(ups, downs) > np.maximum(ups, downs)
    return list(itertools.compress(numeric, ~is_plain))


def _is_evenly_spaced(values: np.ndarray) -> bool:
    return np.allclose(np.diff(values), values[1] - values[0], atol=0)


def _starts_a_count(values: np.ndarray) -> bool:
    return values[:2].tolist() in ([0, 1], [1, 2])


def _is_ordered(column: Column) -> bool:
    steps = np.diff(column.finite)
    fewer, more = sorted([int((steps > 0).sum()), int((steps < 0).sum())])
    # A log may be slightly out of order, or start again.
    return len(steps) > 1 and (more > fewer == 0 or more >= max(3 * _TELLING, 9 * fewer))


def _plainly_no_arm(column: Column, sheet: Sheet) -> str | None:
    if column.kind != "numbers":
        return column.kind
    if cells.names_summary(column.heading):
        return "a summary of other columns"
    if cells.names_propensities(column.heading):
        return "propensities"
    is_index = cells.names_nothing(column.heading) and any(own.heading for own in sheet.columns)
    if not (is_index or column.is_clock) or not len(column.finite):
        return None
    if _is_ordered(column) or column.is_whole:
        return "an index" if is_index else "a counter or a clock"
    if is_index:
        sheet.notes.append(f"took {column.name!r} for an arm, though it has no name")
    return None


def _are_timestamps(column: Column, numeric: list[Column]) -> bool:
    """Values in a narrow range where clocks are, beside columns of far smaller ones."""
    head = column.finite[:SAMPLE_ROWS] if column.kind == "numbers" else np.empty(0)
    for low, high in _CLOCKS:
        if len(head) and low <= head.min() < head.max() <= min(high, 1.2 * head.min()):
            others = [own.values[0] for own in numeric[:SAMPLE_ROWS] if own is not column]
            return bool(2 * sum(abs(value) < low / 100 for value in others) > len(others))
    return False


def counts(column: Column, numeric: list[Column]) -> str | None:
    """Why the values alone show that this is no arm, if they do."""
    if _are_timestamps(column, numeric):
        return "timestamps"
    if not column.is_whole or len(values := column.finite) < 3:
        return None
    if len(values) >= _TELLING:
        is_shuffled = np.ptp(values) + 1 == len(values) and len(np.unique(values)) == len(values)
        is_count = is_shuffled or (values[0] != values[1] and _is_evenly_spaced(values))
        is_count = is_count or np.mean(np.diff(values) == 1) >= 0.8
    else:
        is_count = column is numeric[0] and _starts_a_count(values) and _is_evenly_spaced(values)
    return "a counter" if is_count else None
