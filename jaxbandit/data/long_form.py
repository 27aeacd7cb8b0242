"""A row for one arm's value: a long table, whose rounds have every arm, or a log."""

import collections
import itertools
import re
import unicodedata

import numpy as np

from jaxbandit.data import cells, dates
from jaxbandit.data.roles import Roles, encode
from jaxbandit.data.sheet import Column, Sheet, listed, require_size

# As a float or a spreadsheet writes an id that is too long for it: 2.38512E+16.
_is_rounded_id = re.compile(r"\d[.,]\d{4,}[eE]\+?(1[1-9]|[23]\d)").fullmatch


def _sound_rows(sheet: Sheet, roles: Roles) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The arms' names, each row's arm, and which rows have no bad cell."""
    sheet.leave_out({own: "not round, arm or value" for own in sheet.columns if own not in roles})
    names, arm_of = encode(roles.arm)
    # "NA" and "none" are fair names for an arm.
    header = [roles.arm.heading] * (roles.value.heading in roles.value.spoilt.values())
    is_named = np.array([name not in ("", "nan", *header) for name in names])
    if roles.arm.written is not None:
        is_named[arm_of[~np.isfinite(roles.arm.values)]] = False
    sound = {roles.arm: is_named[arm_of]}
    for column in filter(None, [roles.value, roles.propensity, *sheet.contexts]):
        sound[column] = np.isfinite(column.as_numbers(sheet.decimal).values)
    if roles.round:
        rounds, round_of = encode(roles.round)
        sound[roles.round] = ~np.array([cells.is_missing(label) for label in rounds])[round_of]
    if not (is_sound := np.all(list(sound.values()), 0)).all():
        row = int(is_sound.argmin())
        column = next(column for column, own in sound.items() if not own[row])
        # An arm that loses its worst rows, as to timeouts, looks better than it is.
        lost, sizes = np.bincount(arm_of, ~is_sound).astype(int), np.bincount(arm_of)
        worst = [
            arm for arm in np.argsort(-lost / sizes, kind="stable") if lost[arm] and is_named[arm]
        ]
        shares = ", ".join(
            f"{lost[arm]:,} of {sizes[arm]:,} for {names[arm]!r}" for arm in worst[:5]
        )
        what = f"{lost.sum():,} row(s)" + f" ({shares})" * bool(shares)
        sheet.drop(what, sheet.fault(column, row))
    names, arm_of = list(itertools.compress(names, is_named)), (is_named.cumsum() - 1)[arm_of]
    if len(names) < 2:
        raise ValueError(f"a bandit needs at least 2 arms, but found only {listed(names)}")
    if lacking := sorted({*range(len(names))} - {*np.unique(arm_of[is_sound])}):
        raise ValueError(f"arm {names[lacking[0]]!r} has no row without a bad cell")
    _check_names(sheet, roles.arm, names)
    order = _by_number(names, is_log=not roles.round)
    return [names[arm] for arm in order], np.argsort(order)[arm_of[is_sound]], is_sound


def _check_names(sheet: Sheet, arm: Column, names: list[str]) -> None:
    if rounded := list(filter(_is_rounded_id, names)):
        raise ValueError(
            f"column {arm.name!r} has ids that were rounded, such as {rounded[0]}, so different "
            "arms may have become one; store them as text or as integers, from their source"
        )
    if alike := _spelt_alike(names):
        sheet.notes.append(f"took {listed(alike)} for different arms, though they are spelt alike")


def _spelt_alike(names: list[str]) -> list[str]:
    spellings = collections.defaultdict(list)
    for name in names:
        plain = unicodedata.normalize("NFKC", name).casefold()
        spellings["".join(plain.split()).strip(".,;*'\"")].append(name)
    return [name for group in spellings.values() if len(group) > 1 for name in group]


def _by_number(names: list[str], *, is_log: bool) -> list[int]:
    """The order of the arms. Numbered ones go by number, as the rows of an array of features do."""
    order = list(range(len(names)))
    if not all(re.fullmatch(r"-?\d{1,99}(\.0+)?", name) for name in names):
        return order
    numbers = [int(name.partition(".")[0]) for name in names]
    # The order in a log is chance, but a long table may list sizes such as 64, 32, 16 on purpose.
    is_index = min(numbers) in (0, 1) and max(numbers) - min(numbers) < len(names)
    return sorted(order, key=numbers.__getitem__) if is_log or is_index else order


def read_log(sheet: Sheet, roles: Roles) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The arms' names, the indices of the rows that have no bad cell, and the arm of each."""
    names, arm_of, is_sound = _sound_rows(sheet, roles)
    rows, sizes = np.flatnonzero(is_sound), np.bincount(arm_of)
    note = f"read a log, with {sizes.min():,} to {sizes.max():,} values of {roles.value.name!r}"
    note += f" for each {roles.arm.name!r} ({listed(names, 5)})"
    if column := roles.propensity:
        if len(wrong := rows[(column.values[rows] <= 0) | (column.values[rows] > 1)]):
            raise ValueError(
                f"row {sheet.rows[wrong.min()]}, column {column.name!r}: a propensity must be in "
                f"(0, 1], got {column.text(int(wrong.min()))}; for no weights, "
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
    rounds, round_of = encode(clock)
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
        alike = _spelt_alike(names)
        why = f" (are {listed(alike)} one arm?)" if alike else as_log
        fault = f"{where} has no value for arm {names[arm]!r}{why}"
        sheet.drop(f"{len(np.unique(gaps[:, 0])):,} round(s)", fault)
    shared = [_by_round(sheet, column, rounds, round_of, is_sound) for column in sheet.contexts]
    values = np.column_stack([values, *shared])
    kept = list(itertools.compress(rounds, is_dated))
    is_numbered = clock.kind == "numbers"
    moments = (
        dates.moments_of_numbers(kept, clock.heading) if is_numbered else dates.moments_of(kept)
    )
    if moments is None:
        sheet.notes.append(f"kept the rounds in the order in which {clock.name!r} lists them")
        return names, values[is_dated]
    return names, values[is_dated][np.argsort(moments, kind="stable")]
