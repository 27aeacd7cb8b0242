"""Names from users, kept as plain text wherever they are shown."""

import html
import re
from collections.abc import Iterable, Sequence
from typing import Any

# Matplotlib's shapes, to tell curves apart without colour.
MARKERS = "o", "s", "^", "D", "v", "P", "X", "<", ">", "*", "h"
# As in Markdown, so that "$5 to $10" is no formula.
_FORMULA = re.compile(r"(?<!\\)(\$[^\s$](?:[^$]*[^\s$\\])?\$)(?!\d)")


def printable(text: Any) -> str:
    """With control characters written out, so that a terminal cannot act on them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def brief(name: str) -> str:
    """Short enough to leave room for the plot."""
    return name if len(name) <= 40 else f"{name[:20]}...{name[-17:]}"


def for_plot(text: Any) -> str:
    """Matplotlib reads $...$ as a formula, and leaves a leading underscore out of a legend."""
    escaped = printable(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def split_formulas(text: Any) -> list[str]:
    """Plain text at the even places, and each $...$ at an odd one."""
    return _FORMULA.split(printable(text))


def with_formulas(text: Any) -> str:
    """`for_plot` for names from a user's program, in which $...$ is meant as a formula."""
    pieces = split_formulas(text)
    shown = "".join(
        piece if place % 2 and _is_formula(piece) else piece.replace("$", r"\$")
        for place, piece in enumerate(pieces)
    )
    return " " + shown if shown.startswith("_") else shown


def _is_formula(text: str) -> bool:
    from matplotlib import mathtext, rcParams

    try:
        return bool(rcParams["text.usetex"] or mathtext.MathTextParser("path").parse(text))
    except ValueError:
        return False


def for_spreadsheet(value: Any) -> Any:
    """A spreadsheet runs a text cell that starts like a formula, unless an apostrophe leads."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def amount(value: float) -> str:
    """About four digits, with no exponent for large values."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def aligned(rows: Iterable[Sequence[str]]) -> str:
    """Rows of cells as lines, with the first column to the left and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )


def html_table(rows: Sequence[Sequence[str]], title: str, notes: Sequence[str] = ()) -> str:
    """`aligned` for a notebook. The first row is the header."""

    def text(value: str) -> str:
        # Notebooks look for formulas in HTML, but not across elements.
        return html.escape(printable(value)).replace("$", "<span>$</span>")

    def line(row: Sequence[str], tag: str) -> str:
        others = "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in row[1:])
        return f'<tr><th style="text-align: left">{text(row[0])}</th>{others}</tr>'

    body = "".join(line(row, "td") for row in rows[1:])
    table = f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
    return "".join([f"<p>{text(title)}</p>", table, *(f"<p>{text(note)}</p>" for note in notes)])
