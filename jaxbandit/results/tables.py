"""The final regret as a table: for a terminal, a notebook or a paper."""

import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from jaxbandit.core import display
from jaxbandit.results import labels
from jaxbandit.results.contents import Contents
from jaxbandit.results.intervals import estimate_mean
from jaxbandit.results.regret import against

_SUMMARY_ROWS = 40
_MOST_COLUMNS = 5
_LATEX_TEXT = {
    **{sign: rf"\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be read as options of the line break before it.
    "[": "{[}",
    "*": "{*}",
    "\N{MINUS SIGN}": "$-$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\le$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\ge$",
    "\N{INFINITY}": r"$\infty$",
}
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"


class Summary(NamedTuple):
    title: str
    rows: list[tuple[str, ...]]
    notes: list[str]

    def text(self) -> str:
        return "\n".join([self.title, display.aligned(self.rows), *self.notes])

    def html(self) -> str:
        return display.html_table(self.rows, self.title, self.notes)


def summarise(result: Contents) -> Summary:
    final, comparators = np.atleast_2d(result.regret[..., -1]), result._comparators()
    figures = *estimate_mean(final, -1, 0.95), *np.quantile(final, [0.5, 0.95], axis=-1)
    rows: list[tuple[str, ...]] = [("", "mean", "95% interval", "median", "95th percentile")]
    for name, *values in list(zip(result._names(), *figures, strict=True))[:_SUMMARY_ROWS]:
        mean, low, high, median, upper = map(display.amount, values)
        rows.append((name, mean, "-" if low == "nan" else f"{low} to {high}", median, upper))
    if len(set(comparators)) > 1:
        rows = [(*row, each) for row, each in zip(rows, ("comparator", *comparators), strict=False)]
    notes, planned = [], result.config["runs"]
    if len(final) > _SUMMARY_ROWS:
        notes.append(f"and {len(final) - _SUMMARY_ROWS:,} more instances; see select and to_csv")
    if result._is_part():
        notes.append(f"This is a part of {planned:,} runs; jb.merge joins the parts")
    if result.failed_at.any():
        what = "pooled value(s) had a run that" if "pooled" in result.config else "run(s)"
        notes.append(f"{np.count_nonzero(result.failed_at)} {what} failed; see failed_at")
    if "pooled" in result.config:
        axis = display.printable(result._samples()[0])
        notes.append(f"Intervals and percentiles are over the means at each value of {axis}")
    setting = f"{_runs(result)}, seed {result.config['seed']}, {result.config['precision']}"
    return Summary(f"{final_regret_title(result)} ({setting}), {against(comparators)}", rows, notes)


def final_regret_title(result: Contents) -> str:
    return f"Regret {final_round(result)}"


def final_round(result: Contents) -> str:
    return "at the horizon" if result.rounds.ndim > 1 else f"after {result.rounds[-1]:,} rounds"


def as_latex(result: Contents, columns: str | None, level: float, formulas: bool) -> str:
    as_label = _with_formulas if formulas else _as_text
    own = result.labels or ({},)
    axes = labels.axes_of(own)
    if columns is None and len(axes) > 1 and 0 < len(axes.get("policy", ())) <= _MOST_COLUMNS:
        columns = "policy"
    mean, _, high = estimate_mean(np.atleast_2d(result.regret[..., -1]), -1, level)
    best = _best(result, mean)
    cells = [_cell(mean[i], high[i] - mean[i], is_best=i in best) for i in range(len(own))]
    comparators = result._comparators()
    # Where the comparators differ, daggers lead from the cells to the notes under the table.
    marks = {each: r"\dag{}" * rank for rank, each in enumerate(dict.fromkeys(comparators))}
    cells = [cell + marks[each] for cell, each in zip(cells, comparators, strict=True)]
    notes = [f"{mark} Regret {against([each])}.".lstrip() for each, mark in marks.items()]

    headings = ["regret"]
    if columns is not None:
        shown = labels.texts(labels.values_of(own, columns))
        headings = labels.names([{columns: value} for value in shown])
    stubs = {axis: labels.texts(values) for axis, values in axes.items() if axis != columns}
    header = [*(stubs or [""]), *headings]
    body = []
    for row in labels.groups(own, list(stubs)):
        stub = [text[own[row[0]][axis]] for axis, text in stubs.items()]
        stub = stub or (["regret"] if axes else result._names())
        body.append([*map(as_label, stub), *(cells[place] for place in row)])
    interval = f" and the half-width of its {100 * level:g}% interval" * (
        len(result.run_numbers) > 1
    )
    return "\n".join(
        [
            f"% {final_regret_title(result)}: the mean of {_runs(result)}{interval}.",
            rf"\begin{{tabular}}{{{'l' * max(len(stubs), 1)}{'r' * len(headings)}}}",
            r"\toprule",
            " & ".join(map(as_label, header)) + r" \\",
            r"\midrule",
            *(" & ".join(row) + r" \\" for row in body),
            r"\bottomrule",
            *(rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {note}}} \\" for note in notes),
            "\\end{tabular}\n",
        ]
    )


def _runs(result: Contents) -> str:
    pooled = result.config.get("pooled", [])
    count = result.config["runs"] if pooled else len(result.run_numbers)
    words = f"{count:,} run{'s' * (count > 1)}"
    for each in pooled:
        count = len(each["values"])
        words += f" at each of {count:,} value{'s' * (count > 1)} of {each['axis']}"
    return display.printable(words)


def _best(result: Contents, mean: np.ndarray) -> set[int]:
    """The least mean among those that faced one problem: only policies compete."""
    axes = labels.axes_of(result.labels)
    problems = []
    for label, instance, comparator in zip(
        result.labels, result.config["instances"], result._comparators(), strict=False
    ):
        if len(axes.get("policy", ())) > 1:
            setting = tuple(value for axis, value in label.items() if axis != "policy")
        else:
            setting = instance["stream"], instance.get("delay", 0), label.get("horizon")
        problems.append({"problem": (setting, comparator)})
    rivals = labels.groups(problems, ["problem"])
    least = [(group, np.fmin.reduce(mean[group])) for group in rivals if len(group) > 1]
    return {place for group, lowest in least for place in group if mean[place] == lowest}


def _cell(mean: float, margin: float, *, is_best: bool) -> str:
    """To the second digit of the margin, and to no more than four digits before that."""
    if not math.isfinite(mean):
        return "failed"
    places = [3 - math.floor(math.log10(abs(mean)))] if mean else []
    places += [1 - math.floor(math.log10(margin))] if margin > 0 else []
    decimals = max(min(places, default=0), 0)
    text = f"{mean:z,.{decimals}f}".replace("-", "$-$")
    text = rf"\textbf{{{text}}}" if is_best else text
    return text if math.isnan(margin) else rf"{text} $\pm$ {margin:,.{decimals}f}"


def _with_formulas(label: str) -> str:
    pieces = enumerate(display.split_formulas(label))
    return "".join(piece if place % 2 else _as_text(piece) for place, piece in pieces)


def _as_text(label: str) -> str:
    """So that LaTeX prints a label as it is, and runs none of it."""
    signs = unicodedata.normalize("NFC", display.printable(label))
    text = "".join(_LATEX_TEXT.get(sign) or _greek(sign) or sign for sign in signs)
    return re.sub(r"(?<=[-!?`'])(?=[-`'])", "{}", text)  # No ligatures.


def _greek(sign: str) -> str | None:
    """pdfLaTeX has Greek letters only as mathematics."""
    found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(sign, ""))
    if not found:
        return None
    name = found[2].lower().replace("lamda", "lambda")
    if found[1] == "CAPITAL":
        return rf"$\{name.title()}$" if name.title() in _GREEK_CAPITALS.split() else None
    return "o" if name == "omicron" else rf"$\{name}$"
