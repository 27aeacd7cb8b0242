"""`jaxbandit plot`."""

from pathlib import Path
from typing import Any

import click

from jaxbandit.cli.options import UserPath, claim
from jaxbandit.core import files
from jaxbandit.results import labels
from jaxbandit.results.result import Result, load


@click.command()
@click.argument("result", type=UserPath(exists=True))
@click.option(
    "--out",
    type=UserPath(),
    help="A .png, .pdf, .svg or .tex (table) file, or a folder. [default: beside RESULT, as .png]",
)
@click.option("--x", default="round", metavar="AXIS", help="Draw the final regret against this.")
@click.option("--panels", multiple=True, metavar="AXIS", help="A panel for each value, or none.")
@click.option(
    "--bound",
    type=click.Choice(["worst-case", "stochastic"]),
    is_flag=False,
    flag_value="worst-case",
    help="Add the paper's bound, scaled to touch the curve.",
)
@click.option("--slope", is_flag=True, help="Fit a line on log axes, and give its slope.")
@click.option("--scale", type=click.Choice(["linear", "logx", "loglog"]))
@click.option(
    "--band", type=click.Choice(["both", "interval", "quantiles", "none"]), default="both"
)
@click.option("--select", multiple=True, metavar="AXIS=VALUE", help="Draw only these instances.")
@click.option("--pool", metavar="AXIS", help="One curve or row over all the values of this axis.")
@click.option(
    "--share-scale/--no-share-scale",
    default=None,
    help="Whether panels have one scale. [default: unless they are over 200 times apart]",
)
@click.option("--formulas", is_flag=True, help="In a .tex table, keep $...$ in labels as formulas.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier plot.")
def plot(
    result: Path,
    out: Path | None,
    select: tuple[str, ...],
    panels: tuple[str, ...],
    pool: str | None,
    formulas: bool,
    overwrite: bool,
    **style: Any,
) -> None:
    """Draw the regret curves of a saved result, or of a folder that holds result.npz."""
    source = result / "result.npz" if result.is_dir() else result
    loaded = load(source)
    out = out or source.parent
    if out.is_dir() or not out.suffix:
        out = out / f"{source.stem}.png"
    claim(out.parent, [out.name], overwrite=overwrite)
    chosen = loaded.select(**dict(_label(loaded, choice) for choice in select))
    if pool is not None:
        chosen = chosen.pool(pool)
    if out.suffix == ".tex":
        with files.replacing(out) as file:
            file.write(chosen.to_latex(formulas=formulas).encode())
    else:
        write_plot(chosen, out, panels=() if panels == ("none",) else panels or None, **style)
    click.echo(f"{chosen.summary()}\n\nWrote {out}")


def write_plot(result: Result, path: Path, **style: Any) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    result.plot(figure, **style)
    with files.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=200)


def _label(result: Result, choice: str) -> tuple[str, Any]:
    """AXIS=VALUE, with the value as the labels hold it."""
    axis, equals, text = choice.partition("=")
    if not equals:
        raise ValueError(f"--select must be like epsilon=1.5, got {choice!r}")
    values = labels.values_of(result.labels, axis)
    for value in values:
        if text == str(value) or (isinstance(value, bool) and text == str(value).lower()):
            return axis, value
    try:
        return axis, float(text)
    except ValueError:
        return axis, text
