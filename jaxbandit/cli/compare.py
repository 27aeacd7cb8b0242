"""`jaxbandit compare`."""

import ast
import contextlib
import csv
import dataclasses
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from jaxbandit.analysis import comparison, findings, report
from jaxbandit.analysis.catalogue import is_contextual, parameters_of
from jaxbandit.cli import options
from jaxbandit.core import display
from jaxbandit.data import read_features, read_table

_FILE = options.UserPath(exists=True, dir_okay=False)
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_KEYWORD = re.compile(
    r"\b(values|columns|exclude|long|log|contexts|drop_bad_rows|header|skip_rows|decimal|encoding|sheet)="
    rf"(\[(?:{_QUOTED}|[., ])*\]|{_QUOTED}|\w+)"
)


@click.command(short_help="Rank algorithms on your own table of losses.")
@click.argument("table", type=_FILE)
@click.option(
    "--features", type=_FILE, help="A table with a row of features for each arm, by name."
)
@click.option(
    "--contexts",
    "--context",
    "contexts",
    multiple=True,
    metavar="NAME",
    help="Columns that were known before each choice, to find whether they are worth using. Repeat "
    "it, separate names with commas, or give a pattern such as 'x_*'.",
)
@click.option("--replay", is_flag=True, help="Play the rows in order, not drawn at random.")
@click.option(
    "--algorithm",
    "--algorithms",
    "algorithms",
    multiple=True,
    metavar="NAME",
    help="Run these in place of the default choice. Repeat it, or separate names with commas.",
)
@click.option("--epsilon", type=float, help="Order of the bounded moment. [default: estimated]")
@click.option("--sigma", type=float, help="Bound on that moment. [default: the table's own]")
@options.simulation_options(
    horizon="3e5, and less for many arms or features; with --replay, every row",
    runs=str(comparison.DEFAULT_RUNS),
    out="a new folder, comparison",
)
@click.option(
    "--values",
    type=click.Choice(["losses", "rewards", "prices"]),
    default="losses",
    show_default=True,
    help="What the numbers are.",
)
@click.option("--column", "columns", multiple=True, metavar="NAME", help="An arm. Repeat for each.")
@click.option("--exclude", multiple=True, metavar="NAME", help="A column to leave out. Repeatable.")
@click.option("--long", nargs=3, metavar="ROUND ARM VALUE", help="The columns of a long table.")
@click.option("--log", nargs=2, metavar="ARM VALUE", help="The columns of a log of decisions.")
@click.option("--propensity", metavar="NAME", help="With --log, the column of propensities.")
@click.option("--drop-bad-rows", is_flag=True, help="Drop ragged rows and those with a bad cell.")
@click.option("--header/--no-header", default=None, help="Whether a row names the columns.")
@click.option(
    "--skip-rows", type=click.IntRange(min=0), default=0, help="Lines to skip at the top."
)
@click.option("--delimiter", metavar="MARK", help="What separates cells; \\t for a tab.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark.")
@click.option("--encoding", metavar="NAME", help="The text's encoding, such as cp1252.")
@click.option("--sheet", metavar="NAME", help="The sheet, array or file within TABLE.")
@click.option(
    "--features-option",
    "features_options",
    multiple=True,
    metavar="NAME=VALUE",
    help="exclude, header, skip_rows, delimiter, decimal, encoding or sheet, for --features.",
)
def compare(
    table: Path,
    features: Path | None,
    features_options: tuple[str, ...],
    replay: bool,
    algorithms: tuple[str, ...],
    epsilon: float | None,
    sigma: float | None,
    horizon: int | None,
    runs: int | None,
    seed: int | None,
    out: Path | None,
    overwrite: bool,
    propensity: str | None,
    **reading: Any,
) -> None:
    """Estimate the tails of TABLE, run suitable algorithms on it, and rank them.

    TABLE has a row a round and a column an arm, or the columns round, arm and value, or is a log
    with a row a decision. It may be CSV, TSV or ARFF (compressed or not), .npy, .npz, .xlsx or
    Parquet.
    """
    names = [name for given in algorithms for name in given.replace(",", " ").split()]
    for name in names:
        if "features" in parameters_of(name) and features is None:
            raise ValueError(f"{name} is for linear bandits; pass --features")
        if is_contextual(name) and features is None and not reading["contexts"]:
            raise ValueError(f"{name} is for contextual bandits; pass --contexts")
    if features_options and features is None:
        raise ValueError("--features-option needs --features")
    if propensity is not None:
        if reading["log"] is None:
            raise ValueError("--propensity needs --log ARM VALUE")
        reading["log"] += (propensity,)
    reading["columns"] = list(dict.fromkeys(reading["columns"])) or None
    reading["contexts"] = [name for given in reading["contexts"] for name in _names_in(given)]
    reading["delimiter"] = reading["delimiter"] and reading["delimiter"].replace("\\t", "\t")
    with _in_flags(_flag) as notes:
        losses = read_table(table, replay=replay, **reading)
    vectors = None
    if features is not None:
        with _in_flags(_features_flag) as more:
            vectors = read_features(features, losses.names, **_keywords(features_options))
        notes += more

    folder = out or options.unused_folder("comparison")
    is_new = not folder.exists()
    options.claim(folder, report.FILES, overwrite=overwrite)
    try:
        outcome = comparison.compare_table(
            dataclasses.replace(losses, notes=tuple(notes)),
            features=vectors,
            replay=replay,
            algorithms=names,
            epsilon=epsilon,
            sigma=sigma,
            horizon=horizon,
            runs=runs or comparison.DEFAULT_RUNS,
            seed=seed or 0,
        )
    except BaseException:
        if is_new:
            with contextlib.suppress(OSError):
                folder.rmdir()
        raise
    summary = findings.summary(outcome, f"{table}: {findings.size(losses)}", *notes)
    tails = [line for line in outcome.tails.summary().splitlines() if line not in summary]
    _show(summary if outcome._is_binary else "\n".join([summary, "", *tails]))
    report.write_report(outcome, folder, table.name)
    _show(display.printable(f"Report: {folder / 'report.html'}"))


def _names_in(given: str) -> list[str]:
    """Commas separate names, except within double quotes."""
    return [name for name in next(csv.reader([given], skipinitialspace=True), []) if name]


def _show(text: str) -> None:
    """A name that the terminal's encoding lacks must not cost the results."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


@contextlib.contextmanager
def _in_flags(flag: Any) -> Iterator[list[str]]:
    """The reader's errors and notes name keyword arguments; here they should name options."""

    def reworded(message: Any) -> str:
        def replace(match: re.Match[str]) -> str:
            values = list(map(ast.literal_eval, re.findall(_QUOTED, match[2])))
            return flag(match[1], values or ["NAME" if match[2] == "[...]" else match[2]])

        return _KEYWORD.sub(replace, str(message))

    notes: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield notes
    except ValueError as error:
        raise ValueError(reworded(error)) from None
    notes += [reworded(warning.message) for warning in caught]


def _flag(keyword: str, values: list[str]) -> str:
    name = "column" if keyword == "columns" else keyword.replace("_", "-")
    if keyword in ("header", "drop_bad_rows"):
        return f"--{name}" if values == ["True"] else f"--no-{name}"
    if keyword == "long" and len(values) == 1:
        values = ["ROUND", "ARM", "VALUE"]
    if keyword in ("columns", "exclude", "contexts"):
        return " ".join(f"--{name} {shlex.quote(value)}" for value in values)
    return f"--{name} {shlex.join(values)}"


def _features_flag(keyword: str, values: list[str]) -> str:
    return " ".join(f"--features-option {shlex.quote(f'{keyword}={own}')}" for own in values)


def _keywords(pairs: tuple[str, ...]) -> dict[str, Any]:
    keywords: dict[str, Any] = {"exclude": []}
    for pair in pairs:
        name, _, value = pair.partition("=")
        if name == "exclude":
            keywords[name].append(value)
        elif name == "header" and value.lower() in ("true", "false"):
            keywords[name] = value.lower() == "true"
        elif name == "skip_rows" and value.isdecimal():
            keywords[name] = int(value)
        elif name in ("delimiter", "decimal", "encoding", "sheet"):
            keywords[name] = value.replace("\\t", "\t")
        else:
            raise ValueError(f"--features-option cannot be {pair!r}; see jaxbandit compare --help")
    return keywords
