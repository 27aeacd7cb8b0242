"""A row for one arm's value: a long table, whose rounds have every arm, or a log."""

import functools
import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxbandit.data import cells
from jaxbandit.data.sheet import SAMPLE_ROWS, Column, Sheet, listed, require_size
from jaxbandit.data.wide_form import counts

_names_values = re.compile(r"(?i)value|loss|reward|price|cost|outcome|click(ed)?").fullmatch
_names_outcomes = re.compile(
    r"(?i)(is.?)?(value|loss|reward|cost|outcome|click|conver[st]|succe|w[io]n|payo|revenue|profit"
    r"|purchase|result|score|rating|latency|delay|duration|seconds|ms)[a-z]{0,4}(\W*_?m?s\)?)?"
).fullmatch
_names_codes = re.compile(r"(?i)variant|choice|option|machine|group|.*[ _]id").fullmatch
_MOST_KEYS = 6


class Roles(NamedTuple):
    round: Column | None  # None in a log
    arm: Column
    value: Column
    propensity: Column | None = None


def find_propensity(columns: list[Column]) -> Column | None:
    named = (own for own in columns if cells.names_propensities(own.heading) or own.heading == "p")
    return next((column for column in named if column.kind == "numbers"), None)


def find_roles(sheet: Sheet) -> Roles | None:
    """None for a table in wide form."""
    encode = functools.cache(_encode)
    named = [own for own in sheet.columns if cells.names_arms(own.heading)]
    texts = [own for own in sheet.columns if own.kind == "text"]
    labels = named or [own for own in texts if not own.is_clock]
    clocks = [own for own in sheet.columns if own.is_clock]
    propensity = find_propensity(sheet.columns)
    others = {*named, *clocks, propensity}
    values = [own for own in sheet.columns if own.kind == "numbers" and own not in others]
    if any(own.heading for own in sheet.columns):
        values = [own for own in values if not cells.names_nothing(own.heading)]
    # Beside other measures, a column of true and false is a remark.
    flags = [own for own in sheet.columns if own.kind == "true or false"]
    values += [
        own.as_numbers(sheet.decimal) for own in flags if not values or _names_values(own.heading)
    ]
    whole = [own for own in values[:SAMPLE_ROWS] if own.is_whole]
    may_be_long = labels or propensity or len(values) <= 3
    candidates = [*dict.fromkeys(named + clocks + texts + whole)] if may_be_long else []

    def is_grid(first: Column, second: Column) -> bool:
        (ones, one), (others, other) = encode(first), encode(second)
        rows, size = len(one), len(ones) * len(others)
        pairs = len(np.unique(one * len(others) + other))
        if first not in named + texts and (first in whole or second in whole):
            # Small whole numbers may fill a grid by chance.
            is_sorted = (np.diff(one) >= 0).all() or (np.diff(other) >= 0).all()
            if not (is_sorted and pairs == rows >= (4 if first in clocks else 6)):
                return False
        elif len(values) == 1 and not propensity and {first, second} - {*clocks} == {*labels}:
            # Decisions in a log may share a time too, but then some of them share an arm.
            rounds, arms = (len(ones), len(others))[:: 1 if first in clocks else -1]
            if 4 * (rows - rounds) >= rows and rows - pairs <= max(1, (rows - rounds) / arms / 5):
                return True
        return min(len(ones), len(others)) > 1 and pairs >= 0.9 * rows >= 0.63 * size

    for keys in itertools.combinations(candidates[:_MOST_KEYS], 2):
        rest = _likeliest([own for own in values if own not in keys])
        if rest and not {*keys} <= {*clocks} and is_grid(*keys):
            # Names settle which key is the arm; failing that, it is the one with fewer labels.
            signs = {own: (own in named, not own.is_clock, own.kind == "text") for own in keys}
            arm, round = sorted(keys, key=lambda own: (signs[own], -len(encode(own)[0])))[::-1]
            if len(rest) > 1 or signs[arm] == signs[round]:
                hint = f"round, arm and value, as with long={[round.name, arm.name, rest[0].name]}"
                raise _unclear(f"round and arm (name the {hint})")
            return Roles(round, arm, rest[0])

    is_logged = bool(propensity and propensity.heading != "p")
    arms = [own for own in labels[:_MOST_KEYS] if 1 < len(encode(own)[0]) < len(sheet.rows)]
    is_log = is_logged or bool(arms and (named or (len(values) == 1 and not propensity)))
    if whole and not (named and arms) and len(values) <= SAMPLE_ROWS:
        if len(values) == 1 and not arms:
            values += [own.as_numbers(sheet.decimal) for own in flags if own not in values]
        codes, is_told = _arm_numbers(values, is_logged or len({*flags} & {*values}) == 1)
        arms, is_log = (codes + arms, True) if is_told else (arms + codes, is_log)
    if not arms or not (rest := _likeliest([own for own in values if own is not arms[0]])):
        return None
    if is_log and len(rest) == len(arms) == 1:
        return Roles(None, arms[0], rest[0], propensity)
    guess = arms[0], min(rest, key=lambda own: (not _names_outcomes(own.heading), own in arms))
    if is_log:
        raise _unclear(f"decision{sheet.as_log(*guess)}")
    if not sheet.needs_rounds and 2 * len(encode(arms[0])[0]) <= len(sheet.rows):
        sheet.notes.append(f"took each row for a round, not a decision{sheet.as_log(*guess)}")
    return None


def _arm_numbers(values: list[Column], is_log: bool) -> tuple[list[Column], bool]:
    """The columns that may number the arms, likeliest first, and whether that is sure."""
    rows = np.random.default_rng(0).permutation(len(values[0].values))[:2000]
    values = [own for own in values if not cells.names_summary(own.heading)]
    levels = {own: len(np.unique(own.values[rows])) for own in values}
    outcomes = [own for own in values if _names_outcomes(own.heading)]
    most = len(rows) - 1 if is_log or outcomes else len(rows) / 2
    codes = [own for own in values if own.is_whole and 1 < levels[own] <= most]
    measures = [own for own in values if own in codes or not counts(own, values)]
    codes = [own for own in codes if own not in outcomes]
    codes.sort(key=lambda own: (not _names_codes(own.heading), levels[own] < 3))
    del codes[len(measures) - 1 :]  # one column must be the value
    if codes and (is_log or len(outcomes) == 1 or _names_codes(codes[0].heading)):
        return codes, True

    def is_unlike(code: Column, other: Column) -> bool:
        """The arms of a wide table are of one kind."""
        is_few = levels[code] <= 20 or np.ptp(code.values[rows]) < levels[code]
        is_apart = 3 * levels[code] <= levels[other] or levels[code] > 2 == levels[other]
        return (is_few and is_apart) or not other.is_whole

    return [code for code in codes if any(is_unlike(code, own) for own in measures)], False


def _likeliest(values: list[Column]) -> list[Column]:
    return [column for column in values if _names_values(column.heading)] or values


def _unclear(what: str) -> ValueError:
    otherwise = "if it has a row a round, name the arms with columns=[...]"
    return ValueError(f"the table seems to have a row for each {what}; {otherwise}")


def _encode(column: Column) -> tuple[list[str], np.ndarray]:
    """The distinct labels in order of appearance, and each row's place among them."""
    import pyarrow

    encoded = pyarrow.array(column.values).dictionary_encode()
    places: dict[str, int] = {}
    own = [places.setdefault(cells.label(x), len(places)) for x in encoded.dictionary.to_pylist()]
    return list(places), np.array(own)[encoded.indices.to_numpy()]


def _sound_rows(sheet: Sheet, roles: Roles) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The arms' names, each row's arm, and which rows have no bad cell."""
    sheet.leave_out({own: "not round, arm or value" for own in sheet.columns if own not in roles})
    names, arm_of = _encode(roles.arm)
    # "NA" and "none" are fair names for an arm.
    header = [roles.arm.heading] * (roles.value.heading in roles.value.spoilt.values())
    is_named = np.array([name not in ("", "nan", *header) for name in names])
    sound = {roles.arm: is_named[arm_of]}
    for column in filter(None, [roles.value, roles.propensity, *sheet.contexts]):
        sound[column] = np.isfinite(column.as_numbers(sheet.decimal).values)
    if roles.round:
        rounds, round_of = _encode(roles.round)
        sound[roles.round] = ~np.array([cells.is_missing(label) for label in rounds])[round_of]
    if not (is_sound := np.all(list(sound.values()), 0)).all():
        row = int(is_sound.argmin())
        column = next(column for column, own in sound.items() if not own[row])
        sheet.drop(f"{np.count_nonzero(~is_sound):,} row(s)", sheet.fault(column, row))
    names, arm_of = list(itertools.compress(names, is_named)), (is_named.cumsum() - 1)[arm_of]
    if len(names) < 2:
        raise ValueError(f"a bandit needs at least 2 arms, but found only {listed(names)}")
    if lacking := sorted({*range(len(names))} - {*np.unique(arm_of[is_sound])}):
        raise ValueError(f"arm {names[lacking[0]]!r} has no row without a bad cell")
    return names, arm_of[is_sound], is_sound


def read_log(sheet: Sheet, roles: Roles) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The arms' names, the indices of the rows that have no bad cell, and the arm of each."""
    names, arm_of, is_sound = _sound_rows(sheet, roles)
    rows, sizes = np.flatnonzero(is_sound), np.bincount(arm_of)
    note = f"read a log, with {sizes.min():,} to {sizes.max():,} values of {roles.value.name!r}"
    note += f" for each {roles.arm.name!r}"
    if column := roles.propensity:
        if len(wrong := rows[(column.values[rows] <= 0) | (column.values[rows] > 1)]):
            raise ValueError(
                f"row {sheet.rows[wrong.min()]}, column {column.name!r}: a propensity must be in "
                f"(0, 1], got {column.text(wrong.min())}; for no weights, "
                + sheet.excluding([column])
            )
        note += f", weighted by 1 / {column.name!r}"
    sheet.notes.append(note)
    return names, rows, arm_of


def _by_round(
    sheet: Sheet, context: Column, rounds: list[str], round_of: np.ndarray, is_sound: np.ndarray
) -> np.ndarray:
    """A context's one value in each round of a long table."""
    by_round = np.full(len(rounds), np.nan)
    by_round[round_of[is_sound]] = context.values[is_sound]
    if len(unlike := np.flatnonzero(is_sound & (by_round[round_of] != context.values))):
        raise ValueError(
            f"row {sheet.rows[unlike[0]]}: the context {context.name!r} differs between the arms "
            f"of round {rounds[round_of[unlike[0]]]!r}, but a context describes the whole round; "
            "leave it out of contexts"
        )
    return by_round


def read_long(sheet: Sheet, roles: Roles, clock: Column) -> tuple[list[str], np.ndarray]:
    """The arms' names and the rounds, as `read_wide` gives them."""
    names, arm_of, is_sound = _sound_rows(sheet, roles)
    rounds, round_of = _encode(clock)
    require_size(len(rounds) * len(names))
    rows, places = sheet.rows[is_sound], round_of[is_sound] * len(names) + arm_of
    as_log = sheet.as_log(roles.arm, roles.value)
    if len(twice := np.flatnonzero(np.bincount(places) > 1)):
        one, other = rows[places == twice[0]][:2]
        round, arm = divmod(twice[0], len(names))
        what = f"arm {names[arm]!r} in round {rounds[round]!r}"
        raise ValueError(f"rows {one} and {other} both give {what}; keep one{as_log}")
    values = np.full((len(rounds), len(names)), np.nan)
    values.flat[places] = roles.value.values[is_sound]
    is_dated = [not cells.is_missing(own) and own != clock.heading for own in rounds]
    if len(gaps := np.argwhere(np.isnan(values) & np.array(is_dated)[:, None])):
        round, arm = gaps[0]
        where = f"round {rounds[round]!r} (row {sheet.rows[(round_of == round).argmax()]})"
        fault = f"{where} has no value for arm {names[arm]!r}{as_log}"
        sheet.drop(f"{len(np.unique(gaps[:, 0])):,} round(s)", fault)
    shared = [_by_round(sheet, column, rounds, round_of, is_sound) for column in sheet.contexts]
    values = np.column_stack([values, *shared])
    kept = list(itertools.compress(rounds, is_dated))
    moments = np.array(kept, float) if clock.kind == "numbers" else cells.moments_of(kept)
    if moments is None:
        sheet.notes.append(f"kept the rounds in the order in which {clock.name!r} lists them")
        return names, values[is_dated]
    return names, values[is_dated][np.argsort(moments, kind="stable")]
