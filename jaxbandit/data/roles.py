"""Which columns hold the round, the arm, the value and the propensity.

A column named exactly for its role wins. Where two could equally have it, the table is refused.
"""

import functools
import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxbandit.data import cells
from jaxbandit.data.sheet import SAMPLE_ROWS, Column, Sheet, listed
from jaxbandit.data.wide_form import counts

_LOSSES = "loss|cost|latency|delay|duration|seconds|ms"
_GAINS = "reward|click|conver[st]|succe|w[io]n|payo|revenue|profit|purchase"


def _heading_pattern(stems: str) -> re.Pattern[str]:
    return re.compile(rf"(?i)(is.?)?({stems})[a-z]{{0,4}}(\W*_?m?s\)?)?")


names_losses = _heading_pattern(_LOSSES).fullmatch
_names_gains = _heading_pattern(_GAINS).fullmatch
_names_outcomes = _heading_pattern(
    f"{_LOSSES}|{_GAINS}|value|outcome|result|score|rating"
).fullmatch
_names_values = re.compile(r"(?i)value|loss|reward|price|cost|outcome|click(ed)?").fullmatch
_names_codes = re.compile(r"(?i)variant|choice|option|machine|group|.*[ _]id").fullmatch
_names_bare_chance = re.compile(r"(?i)p|prob(s|ability)?").fullmatch
_EXACT_VALUES = {"losses": "loss", "rewards": "reward", "prices": "price"}
_MOST_KEYS = 6
_FEW_ARMS = 20


class Roles(NamedTuple):
    round: Column | None  # None in a log
    arm: Column
    value: Column
    propensity: Column | None = None


def find_propensity(sheet: Sheet, arm: Column, value: Column) -> Column | None:
    """The column that gives the probability with which each row's arm was chosen, if one does."""
    numeric = [x for x in sheet.columns if x.kind == "numbers" and x not in (arm, value)]
    named = [column for column in numeric if cells.names_propensities(column.heading)]
    fitting = _named_exactly(named, "propensity")
    if len(fitting) == 1:
        return fitting[0]
    fitting = fitting or [
        column for column in named if cells.names_chance_of_choice(column.heading)
    ]
    fitting = fitting or [column for column in numeric if column.heading == "p"]
    # A bare "probability" says no more than "churn_propensity" does.
    if len(fitting) == 1 and ({*named} <= {*fitting} or not _names_bare_chance(fitting[0].heading)):
        return fitting[0]

    def option(column: Column) -> str:
        return f"pass log={[arm.name, value.name, column.name]}"

    arms = "|".join([r"\d+", *map(re.escape, encode(arm)[0][:SAMPLE_ROWS])])
    is_for_an_arm = re.compile(rf"(?i)(p|prob\w*?|pscore|propensity)[\W_]*(arm|action)?_?({arms})")
    by_arm = [column for column in numeric if is_for_an_arm.fullmatch(column.heading)]
    by_arm = [column for column in by_arm if column in named or _are_chances(column)]
    candidates = [*dict.fromkeys(fitting + named + by_arm)]
    if not fitting and ({*by_arm} & {*named} or (len(by_arm) > 1 and _add_up(by_arm))):
        raise ValueError(
            f"{_names_of(by_arm)} may give one arm's propensity in every row, but weights need "
            "that of the arm that was chosen; add it in a column named 'propensity', or for no "
            f"weights {sheet.excluding(candidates)}"
        )
    if candidates := [column for column in candidates if column in fitting + named]:
        raise ValueError(
            f"the propensity may be {_names_of(candidates, ' or ')}; if {candidates[0].name!r} is "
            f"the probability with which each row's arm was chosen, {option(candidates[0])}, or "
            f"for no weights {sheet.excluding(candidates)}"
        )
    for column in numeric:
        if "prob" in column.heading.lower() and _are_chances(column):
            sheet.notes.append(
                f"the rows have no weights; if {column.name!r} is the probability with which each "
                f"row's arm was chosen, {option(column)}"
            )
            break
    return None


def _are_chances(column: Column) -> bool:
    return bool(((column.finite >= 0) & (column.finite <= 1)).all())


def _add_up(chances: list[Column]) -> bool:
    return bool(np.isclose(sum(column.values for column in chances), 1, atol=0.02).mean() > 0.9)


def _named_exactly(columns: list[Column], role: str) -> list[Column]:
    return [column for column in columns if column.heading.lower() == role]


def _names_of(columns: list[Column], joint: str = ", ") -> str:
    return listed([column.name for column in columns]).replace("', '", f"'{joint}'")


def find_roles(sheet: Sheet) -> Roles | None:
    """None for a table in wide form."""
    encoded, meaning = functools.cache(encode), sheet.meaning
    arm_like = [own for own in sheet.columns if cells.names_arms(own.heading)]
    named = _named_exactly(arm_like, "arm") or arm_like
    texts = [own for own in sheet.columns if own.kind == "text"]
    labels = named or [own for own in texts if not own.is_clock]
    clocks = [own for own in sheet.columns if own.is_clock]
    numeric = [own for own in sheet.columns if own.kind == "numbers"]
    chances = [own for own in numeric if cells.names_propensities(own.heading)]
    is_logged = bool(chances)
    chances = chances or [own for own in numeric if own.heading == "p"]
    others = {*arm_like, *clocks, *chances}
    values = [own for own in numeric if own not in others]
    if any(own.heading for own in sheet.columns):
        values = [own for own in values if not cells.names_nothing(own.heading)]
    # Beside other measures, a column of true and false is a remark.
    flags = [own for own in sheet.columns if own.kind == "true or false"]
    values += [
        own.as_numbers(sheet.decimal) for own in flags if not values or _names_values(own.heading)
    ]
    whole = [own for own in values[:SAMPLE_ROWS] if own.is_whole]
    may_be_long = labels or chances or len(values) <= 3
    candidates = [*dict.fromkeys(named + arm_like + clocks + texts + whole)] if may_be_long else []

    def is_grid(first: Column, second: Column) -> bool:
        (ones, one), (others, other) = encoded(first), encoded(second)
        rows, size = len(one), len(ones) * len(others)
        pairs = len(np.unique(one * len(others) + other))
        if first not in arm_like + texts and (first in whole or second in whole):
            # Small whole numbers may fill a grid by chance.
            is_sorted = (np.diff(one) >= 0).all() or (np.diff(other) >= 0).all()
            if not (is_sorted and pairs == rows >= (4 if first in clocks else 6)):
                return False
        elif len(values) == 1 and not chances and {first, second} - {*clocks} == {*labels}:
            # Decisions in a log may share a time too, but then some of them share an arm.
            rounds, arms = (len(ones), len(others))[:: 1 if first in clocks else -1]
            if 4 * (rows - rounds) >= rows and rows - pairs <= max(1, (rows - rounds) / arms / 5):
                return True
        return min(len(ones), len(others)) > 1 and pairs >= 0.9 * rows >= 0.63 * size

    def likeliest(keys: tuple[Column, ...]) -> list[Column]:
        rest = _likeliest([own for own in values if own not in keys], meaning)
        # A cost or an age is no likelier to be the reward than a column "converted" is.
        outcomes = [x for x in rest if _names_outcomes(x.heading) and not names_losses(x.heading)]
        if rest and meaning == "rewards" and not outcomes:
            rest += [flag for flag in flags if _names_gains(flag.heading) and flag not in rest]
        return rest

    def signs(key: Column) -> tuple[bool, ...]:
        return key in named, not key.is_clock, key.kind == "text"

    def is_rival(other: Column, arm: Column, round: Column) -> bool:
        """It would fill the rounds as well, and is more than another name for each arm."""
        if other in (arm, round) or other in whole or signs(other) != signs(arm):
            return False
        return is_grid(round, other) and not np.array_equal(encoded(other)[1], encoded(arm)[1])

    # A long table has two columns whose pairs fill a grid.
    for keys in itertools.combinations(candidates[:_MOST_KEYS], 2):
        rest = likeliest(keys)
        if rest and not {*keys} <= {*clocks} and is_grid(*keys):
            # Names settle which key is the arm; failing that, it is the one with fewer labels.
            arm, round = sorted(keys, key=lambda own: (signs(own), -len(encoded(own)[0])))[::-1]
            arms = [arm, *[round] * (signs(arm) == signs(round))]
            arms += [own for own in candidates[:_MOST_KEYS] if is_rival(own, arm, round)]
            if len(rest) > 1 or len(arms) > 1:
                names = [round.name, arm.name, _best_value(rest, meaning, arms).name]
                hint = f"round and arm (name the round, arm and value, as with long={names})"
                raise _unclear(hint, arm=arms, value=rest)
            return Roles(round, arm, rest[0])

    # A log has a column of labels or numbers that recur.
    arms = [own for own in labels[:_MOST_KEYS] if 1 < len(encoded(own)[0]) < len(sheet.rows)]
    is_log = is_logged or bool(arms and (named or (len(values) == 1 and not chances)))
    decimals = []
    if not (named and arms) and len(values) <= SAMPLE_ROWS:
        if whole and len(values) == 1 and not arms:
            values += [own.as_numbers(sheet.decimal) for own in flags if own not in values]
        if whole:
            codes, is_told = _arm_numbers(values, is_logged or len({*flags} & {*values}) == 1)
            first = [code for code in codes if is_told and _names_codes(code.heading)]
            arms, is_log = [*dict.fromkeys(first + arms + codes)], is_log or is_told
        # Whole numbers with two values, or with very many, are as likely to be the outcome.
        is_weak = all(x in whole and not 2 < len(encoded(x)[0]) <= _FEW_ARMS for x in arms)
        if is_weak and not any(_names_codes(x.heading) for x in arms):
            decimals = _decimal_arms(values) if chances or len(values) <= 3 else []
            outcomes = [column for column in values if _names_outcomes(column.heading)]
            arms, is_log = decimals + arms, is_log or bool(decimals and len(outcomes) == 1)
    if not arms or not (rest := likeliest((arms[0],))):
        return None
    if is_log and len(rest) == len(arms) == 1 and not decimals:
        return Roles(None, arms[0], rest[0], find_propensity(sheet, arms[0], rest[0]))
    hint = sheet.as_log(arms[0], _best_value(rest, meaning, arms))
    if is_log:
        raise _unclear(f"decision{hint}", arm=arms, value=rest)
    if not sheet.needs_rounds and 2 * len(encoded(arms[0])[0]) <= len(sheet.rows):
        sheet.notes.append(f"took each row for a round, not a decision{hint}")
    return None


def _arm_numbers(values: list[Column], is_log: bool) -> tuple[list[Column], bool]:
    """The columns that may number the arms, likeliest first, and whether that is sure."""
    rows = np.random.default_rng(0).permutation(len(values[0].values))[:2000]
    values = [own for own in values if not cells.names_summary(own.heading)]
    levels = {own: len(np.unique(own.labels[rows])) for own in values}
    outcomes = [own for own in values if _names_outcomes(own.heading)]
    most = len(rows) - 1 if is_log or outcomes else len(rows) / 2
    codes = [own for own in values if own.is_whole and 1 < levels[own] <= most]
    measures = [own for own in values if own in codes or not counts(own, values)]
    codes = [own for own in codes if own not in outcomes]
    unlikely = {own: (not _names_codes(own.heading), levels[own] < 3) for own in codes}
    codes.sort(key=unlikely.__getitem__)
    if len(codes) == len(measures):  # one of them must be the value
        last = codes.pop() if codes else None
        is_tied = last and codes and unlikely[last] == unlikely[codes[0]]
        if last and is_log and is_tied and 3 * levels[codes[0]] > levels[last]:
            codes = sorted([*codes, last], key=levels.__getitem__)
    if codes and (is_log or len(outcomes) == 1 or _names_codes(codes[0].heading)):
        return codes, True

    def is_unlike(code: Column, other: Column) -> bool:
        """The arms of a wide table are of one kind."""
        is_few = levels[code] <= _FEW_ARMS or np.ptp(code.values[rows]) < levels[code]
        is_apart = 3 * levels[code] <= levels[other] or levels[code] > 2 == levels[other]
        return (is_few and is_apart) or not other.is_whole

    return [code for code in codes if any(is_unlike(code, own) for own in measures)], False


def _decimal_arms(values: list[Column]) -> list[Column]:
    """Columns with a few fractions that recur, as prices or doses do when they are the arms."""
    heads = {column: column.values[:2000] for column in values}
    levels = {column: len(np.unique(head)) for column, head in heads.items()}
    return [
        column
        for column in values
        if 1 < levels[column] <= min(_FEW_ARMS, len(heads[column]) / 4)
        and not (column.is_whole or _names_outcomes(column.heading))
        and any(
            3 * levels[column] <= levels[other] or other.is_whole or _names_outcomes(other.heading)
            for other in values
        )
    ]


def _likeliest(values: list[Column], meaning: str) -> list[Column]:
    """The columns that could equally hold the losses, rewards or prices."""
    if exact := _named_exactly(values, _EXACT_VALUES[meaning]):
        return exact
    named = [column for column in values if _names_values(column.heading)]
    if meaning == "rewards":
        named = [x for x in named if x.heading.lower() not in ("loss", "cost", "price")]
    if not named or _named_exactly(named, "value") or _named_exactly(named, "outcome"):
        return named or values
    # "cost" is no likelier than "latency", and as a loss "price" is no likelier than "revenue".
    fits = _names_gains if meaning == "rewards" else names_losses
    is_rival = _names_outcomes if _named_exactly(named, "price") else fits
    return [column for column in values if column in named or is_rival(column.heading)]


def _best_value(values: list[Column], meaning: str, arms: list[Column]) -> Column:
    """The one to suggest."""
    fits = _names_gains if meaning == "rewards" else names_losses

    def doubts(column: Column) -> tuple[bool, ...]:
        heading = column.heading
        is_misfit = meaning == "rewards" and bool(names_losses(heading))
        return not fits(heading), is_misfit, not _names_outcomes(heading), column in arms

    return min(values, key=doubts)


def _unclear(what: str, **candidates: list[Column]) -> ValueError:
    doubts = [
        f"the {role} may be {_names_of(columns, ' or ')}"
        for role, columns in candidates.items()
        if len(columns) > 1
    ]
    otherwise = "if it has a row a round, name the arms with columns=[...]"
    return ValueError(
        "; ".join([*doubts, f"the table seems to have a row for each {what}", otherwise])
    )


def encode(column: Column) -> tuple[list[str], np.ndarray]:
    """The distinct labels in order of appearance, and each row's place among them."""
    import pyarrow

    encoded = pyarrow.array(column.labels).dictionary_encode()
    places: dict[str, int] = {}
    own = [places.setdefault(cells.label(x), len(places)) for x in encoded.dictionary.to_pylist()]
    return list(places), np.array(own)[encoded.indices.to_numpy()]
