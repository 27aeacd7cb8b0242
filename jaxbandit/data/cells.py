"""What one cell of text holds: a number, a date, a telling heading, or nothing."""

import math
import re
import unicodedata
from collections.abc import Iterable

UNCALCULATED = "#FORMULA!"
_MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "nat", "null", "none", "<na>", "#n/a"}
_FLAGS = {"true": 1.0, "false": 0.0}


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)"
    ending = r"\.\d*" if mark == "." else r",\d+"
    return re.compile(rf"[+-]?(?:{whole}(?:{ending})?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TYPOGRAPHY = str.maketrans("\u2212\xa0\u202f\u2009\uff0e\uff0d", "-   .-")
# Like 1.234, which is a different number under each decimal mark.
is_ambiguous = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}").fullmatch
_ADDRESS = re.compile(r"\d+(\.\d+){3}")
_SIGN = r"[$€£¥%‰]"
_SPOILT = re.compile(rf"[-+(<>~]?{_SIGN}? ?-?\d[\d.,' ]*(?:{_SIGN}|[^\W\d_]{{1,4}}|[)-])?|#\S+!")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:\d{4}[-/]\d\d?(?:[-/]\d\d?)?|\d{4}\.\d\d?\.\d\d?|\d\d?([-/.]\d\d?[-/.](\d\d)?\d\d|/\d{4})"
    rf"|\d\d?:\d\d[\d:.,]*|\d+[ -]?{_MONTH}(?:[ -]?\d+)?|{_MONTH}[ -]+\d[\d,-]*)(?:,?[ T].*)?",
    re.IGNORECASE,
)

names_rounds = re.compile(
    r"(round|step|trial|iter|iteration|index|idx|row|period|episode|epoch|tick|sample|obs|run|seq"
    r"|t|n|i|no|nr|id|#|time|timestamp|ts|date|datetime|day|week|month|year|hour|minute|seed"
    r"|instance|repetition|(user|session|request|event)(?=.?id)|runde|datum|zeit|fecha)"
    r"([ _.-]?(id|no|nr|num|number|index|utc|[mun]?s|\(\w+\)))?\.?",
    re.IGNORECASE,
).fullmatch
names_arms = re.compile(
    r"(?i)((chosen|selected|played).?)?(arm|action|variable|ticker|symbol|item(?=.?id))"
    r"([ _.-]?(id|name|index|chosen|taken))?"
).fullmatch
_CHOICE = (
    r"(action|arm|log(ged|ging)|behaviou?r(al)?|select(ed|ion)|choice|chosen|taken|sampling"
    r"|assignment|of|the)([\W_]*policy)?"
)
_ESTIMATE = rf"({_CHOICE}|policy|est(imated)?|true|hat|scores?)"
# Every other word of the heading is about the choice of the arm, unlike "churn" or "target".
names_chance_of_choice = re.compile(
    rf"(?i)({_ESTIMATE}[\W_]*)*(propensit(y|ies)|p.?score)([\W_]*{_ESTIMATE})*"
    rf"|({_CHOICE}[\W_]*)*prob(s|ability|abilities)?([\W_]*{_CHOICE})*|p[\W_]+(chosen|logged)"
).fullmatch
names_summary = re.compile(
    r"(?i)(grand )?(totals?|sum|mean|average|avg|median|summe|gesamt):?"
).fullmatch
names_nothing = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__").fullmatch


def names_propensities(heading: str) -> bool:
    return "propensit" in heading.lower() or bool(names_chance_of_choice(heading))


def tidy(cell: str) -> str:
    """Without padding, and with accents and spaces stored one way."""
    return unicodedata.normalize("NFC", cell.strip().strip("\0\ufeff").replace("\xa0", " "))


def label(value: str | float) -> str:
    return tidy(value) if isinstance(value, str) else str(value).removesuffix(".0")


def number(cell: str, decimal: str | None) -> float:
    """NaN if it is not one. With no known decimal mark, 1,234 is not a number."""
    if decimal != "," and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    text = cell.strip().translate(_TYPOGRAPHY)
    mark = decimal or "."
    if not _NUMBER[mark].fullmatch(text) or (decimal is None and "," in text):
        return _FLAGS.get(text.lower(), math.nan)
    return float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", "."))


def marks_that_fit(cell: str) -> list[str]:
    return [own for own in ".," if not (math.isnan(number(cell, own)) or _ADDRESS.fullmatch(cell))]


def is_number(cell: str) -> bool:
    return cell.replace(".", "", 1).isdecimal() or bool(marks_that_fit(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def kind_of(cells: Iterable[str]) -> str:
    """A column's kind: "numbers", "true or false", "dates", "text" or "empty".

    One number, even with a unit, makes it numbers, so that a spoilt arm is an error and not text.
    """
    present = [cell for cell in cells if not is_missing(cell)]
    if all(cell.lower() in _FLAGS for cell in present):
        return "true or false" if present else "empty"
    if is_number(present[0]) and is_number(present[-1]):
        return "numbers"
    if 2 * sum(bool(_DATE.fullmatch(cell)) for cell in present) > len(present):
        return "dates"
    has_units = 2 * sum(bool(_SPOILT.fullmatch(cell)) for cell in present) > len(present)
    is_numeric = any(map(is_number, present)) or (has_units and not _ADDRESS.match(present[0]))
    return "numbers" if is_numeric else "text"
