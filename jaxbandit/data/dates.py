"""Putting dates and times in order."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import dateutil.parser
import numpy as np

from jaxbandit.data import cells

_HOUR = 3600
_DAY = 24 * _HOUR
_CENTURY = 36_525 * _DAY
_PERIODS = {"minute": 60, "hour": 24, "week": 53, "month": 12, "year": 100}
_START = datetime.datetime(2000, 1, 1)


def moments_of(dates: Sequence[str]) -> np.ndarray | None:
    """Dates as values that sort by time, or None where their order is in doubt."""
    with contextlib.suppress(ValueError, TypeError):
        moments = [datetime.datetime.fromisoformat(date) for date in dates]
        return None if _clocks_went_back(moments) else _seconds(moments)
    if cells.kind_of(dates) != "dates":
        return None
    # Of the readings of 01/02/03, trust the one that leaves the rows in order.
    readings = _read_dates(dates, "day") + _read_dates(dates, "month")
    if not any(map(_is_in_order, readings)):
        readings += [x for x in _read_dates(dates, "year") if not readings or _is_in_order(x)]
    readings = list(filter(_is_in_order, readings)) or readings
    orders = {tuple(np.argsort(reading, kind="stable")) for reading in readings}
    return readings[0] if len(orders) == 1 else None


def moments_of_numbers(labels: Sequence[str], heading: str) -> np.ndarray:
    """Numbered rounds as values that sort by time. Under "hour", 0 may follow 23."""
    if not all(label.isdecimal() and len(label) > 15 for label in labels):
        numbers, period = np.array(labels, float), _PERIODS.get(heading.lower(), 0)
        return (
            _unwrapped(numbers, period) if 0 <= numbers.min() < numbers.max() <= period else numbers
        )
    return np.array([int(label) for label in labels], object)  # too long for a float


def _is_in_order(moments: np.ndarray) -> bool:
    return len(set(np.sign(np.diff(moments))) - {0}) < 2


def _read_dates(dates: Sequence[str], first: str) -> list[np.ndarray]:
    """The reading in which every date starts with that field, if there is one."""
    zones: list[str | None] = []

    def offset_of(name: str | None, offset: int | None) -> int:
        zones.append((name or "") if offset is None else None)  # None where the offset is known
        return offset or 0

    def parse(date: str, default: datetime.datetime = _START) -> datetime.datetime:
        date = re.sub(r"^([A-Za-z]+)-(\d\d)$", r"\1 1 \2", date)  # a spreadsheet's Nov-23
        date = re.sub(r"(GMT|UTC)(?=[+-]\d)", "", date)  # the parser would turn the sign round
        order = {"dayfirst": first == "day", "yearfirst": first == "year"}
        return dateutil.parser.parse(date, default=default, tzinfos=offset_of, **order)

    moments = []
    try:
        for date in dates:
            moments.append(parse(date))
            # The parser swaps the fields of a date that does not fit.
            lead = re.match(r"\d+(?=[-/. ])", date)
            if lead and int(lead[0]) not in (field := getattr(moments[-1], first), field % 100):
                return []
        seconds = _seconds(moments)
        period = _period(dates[0], moments[0], parse(dates[0], datetime.datetime(2004, 3, 1)))
    except (ValueError, OverflowError):
        return []
    # Names such as EDT and EST have no agreed offsets, so they cannot order times an hour apart.
    order = np.argsort(seconds)
    changes_zone = np.array(zones, object)[order[1:]] != np.array(zones, object)[order[:-1]]
    is_close = changes_zone & (np.diff(seconds[order]) <= _HOUR)
    if is_close.any() and not _is_in_order(seconds):
        return []
    if set(zones) == {""} and _clocks_went_back([x.replace(tzinfo=None) for x in moments]):
        return []
    return [_unwrapped(seconds, period) if period else seconds]


def _period(date: str, moment: datetime.datetime, other: datetime.datetime) -> int:
    """The seconds after which such a date recurs, from its readings under two default days."""
    if moment.month != other.month:
        return 7 * _DAY if date[0].isalpha() else _DAY
    if moment.year != other.year:
        return 366 * _DAY
    return 0 if re.search(rf"(?<![\d+]){moment.year}(?!\d)", date) else _CENTURY


def _unwrapped(moments: np.ndarray, period: int) -> np.ndarray:
    """Moments of a clock that starts again, as 00:01 follows 23:59, or the year 00 follows 99."""
    if (np.diff(moments) >= 0).all():
        return moments
    steps = np.diff(by_short_steps := np.unwrap(moments, period=period))
    if (steps >= 0).all() or ((steps <= 0) & (steps > -period / 4)).all():
        return by_short_steps
    # The rows are in no order, so the table starts after the longest gap, if that one stands out.
    levels = np.unique(moments)
    gaps = np.diff(levels, prepend=levels[-1] - period)
    stands_out = gaps.max() > period / (10 if period == _CENTURY else 2)
    return moments + period * (moments < levels[gaps.argmax()]) if stands_out else moments


def _clocks_went_back(moments: list[datetime.datetime]) -> bool:
    """Whether local times are in order but for steps back of under an hour, early on a Sunday."""
    steps = np.diff(_seconds(moments))
    back = np.flatnonzero(steps < 0)
    return 0 < 2 * len(back) <= len(steps) and all(
        steps[step] > -_HOUR
        and moments[step].tzinfo is None
        and moments[step].isoweekday() == 7
        and 1 <= moments[step].hour <= 3
        for step in back
    )


def _seconds(moments: list[datetime.datetime]) -> np.ndarray:
    return np.array([(moment - moments[0]).total_seconds() for moment in moments])
