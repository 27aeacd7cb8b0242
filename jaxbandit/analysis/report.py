"""A comparison as files: the results, two CSV tables, three plots and a self-contained page."""

import base64
import csv
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxbandit._version import __version__
from jaxbandit.analysis import findings
from jaxbandit.analysis.markup import table, tag
from jaxbandit.analysis.outcome import Outcome
from jaxbandit.core import display, files

FILES = [
    "report.html",
    "results.npz",
    "ranking.csv",
    "arms.csv",
    "regret.png",
    "tails.png",
    "arms.png",
]

_MOST_ARMS, _MOST_DRAWN = 100, 20
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 62rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2rem }
.verdict { background: #eef4fb; border-left: 4px solid #1f77b4; padding: .1rem 1rem }
.scroll { overflow-x: auto } img { max-width: 100%; display: block; margin: 1rem auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #d8dee4; text-align: right }
td { white-space: nowrap } th:first-child, td:first-child { text-align: left; white-space: normal }
footer { color: #57606a; font-size: .85rem; margin-top: 2rem }
"""


def write_report(comparison: Outcome, folder: Path, title: str) -> None:
    comparison.result.save(folder / "results.npz")
    _write_csv(folder / "ranking.csv", _ranking_records(comparison))
    _write_csv(folder / "arms.csv", _arm_records(comparison))
    regret = _draw(folder / "regret.png", lambda ax: _plot_regret(comparison, ax))
    tails = _draw(folder / "tails.png", comparison.tails.plot)
    height = 1.3 + 0.3 * min(len(comparison.means), _MOST_DRAWN)
    arms = _draw(folder / "arms.png", lambda ax: _plot_arms(comparison, ax), height)
    _write(folder / "report.html", _page(comparison, title, arms, regret, tails).encode())


def _write(path: Path, content: bytes) -> None:
    with files.replacing(path) as file:
        file.write(content)


def _ranking_records(comparison: Outcome) -> Iterable[Sequence[Any]]:
    figures = "regret", "regret_low", "regret_high", "behind", "behind_low", "behind_high"
    yield "rank", "algorithm", *figures, "failed_runs", "knobs"
    for rank, entry in enumerate(comparison.ranking, 1):
        numbers = map(float, (*entry.regret, *entry.behind))
        yield rank, entry.algorithm, *numbers, entry.failed_runs, findings.knobs(entry)


def _arm_records(comparison: Outcome) -> Iterable[Sequence[Any]]:
    tails = comparison.tails
    indices = "tail_index", "tail_index_low", "tail_index_high"
    means, *ends = comparison.arms.loss
    columns = dict(zip(indices, (tails.index, tails.low, tails.high), strict=True))
    columns = {"mean_loss": means, **columns, "mean_loss_low": ends[0], "mean_loss_high": ends[1]}
    name = "mean_" + comparison._meaning.noun.replace(" ", "_")
    shown = comparison._meaning.estimate(comparison.arms.loss)
    columns |= zip((name, f"{name}_low", f"{name}_high"), shown, strict=True)
    columns |= comparison.spread._asdict()
    yield "arm", *columns
    numbers = np.column_stack([*columns.values()])
    for arm in np.argsort(comparison.means, kind="stable"):
        yield tails.names[arm], *numbers[arm].tolist()


def _write_csv(path: Path, records: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(map(display.for_spreadsheet, record) for record in records)
    content = text.getvalue()
    # Without the mark, Excel reads accents in a legacy code page.
    _write(path, content.encode("utf-8" if content.isascii() else "utf-8-sig"))


def _plot_regret(comparison: Outcome, ax: Any) -> None:
    sound = [entry for entry in comparison.ranking if not entry.failed_runs]
    ends = [float(entry.regret.mean) for entry in sound]
    # On linear axes uniform play would flatten the rest. Against a replay, regret may be negative.
    is_wide = bool(ends) and not comparison.replay and 0 < 5 * ends[0] < ends[-1]
    for entry in sound:
        result = comparison.result.select(policy=entry.algorithm)
        result.plot(
            ax, label=entry.algorithm, band="interval", scale="loglog" if is_wide else "linear"
        )
    if is_wide:
        ax.set_xlim(left=max(1, comparison.horizon / 1000))
        ax.set_ylim(min(ends[0] / 10, ends[-1] / 2000), 2 * ends[-1])


def _plot_arms(comparison: Outcome, ax: Any) -> None:
    """The means with their intervals, and beside them the percentiles, which need more room."""
    order = np.argsort(comparison.means, kind="stable")[:_MOST_DRAWN]
    meaning, rows = comparison._meaning, np.arange(len(order))
    mean, low, high = (entry[order] for entry in meaning.estimate(comparison.arms.loss))
    is_close = np.isin(order, comparison.arms.leaders)
    ax.hlines(rows, low, high, color=np.where(is_close, "C0", "0.5"), linewidth=2)
    ax.plot(mean[is_close], rows[is_close], "o", color="C0", label="best, or may be")
    if not is_close.all():
        ax.plot(mean[~is_close], rows[~is_close], "o", color="0.4", mfc="white", label="behind")
    ax.set_yticks(rows, [display.for_plot(display.brief(comparison.table.names[i])) for i in order])
    ax.set_ylim(len(order) - 0.5, -0.5)
    better = "higher" if meaning.is_gain else "lower"
    ax.set_xlabel(f"Mean {meaning.noun} and its 95% interval ({better} is better)")
    # The percentiles of zeros and ones say nothing that the mean does not.
    if not comparison._is_binary:
        grid = ax.figure.add_gridspec(1, 2, width_ratios=(3, 2))
        ax.set_subplotspec(grid[0])
        beside = ax.figure.add_subplot(grid[1], sharey=ax)
        median, top = comparison.spread.median[order], comparison.spread.percentile_99[order]
        beside.hlines(rows, median, top, color="0.7", linewidth=1)
        beside.plot(median, rows, "s", color="0.2", markersize=5, label="median")
        beside.plot(top, rows, "^", color="C3", label="99th percentile")
        beside.set_xlabel(meaning.noun.capitalize())
        beside.tick_params(labelleft=False)
    for panel in ax.figure.axes:
        panel.grid(alpha=0.25, linewidth=0.6)
        panel.spines[["top", "right"]].set_visible(False)
        panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=9)


def _draw(path: Path, plot: Callable[[Any], Any], height: float = 4.4) -> str:
    """Save a PNG, and return the same plot as the address of an image for the page."""
    import matplotlib
    from matplotlib.figure import Figure

    png, svg = io.BytesIO(), io.BytesIO()
    # The page leaves its text to the browser, which has fonts for more scripts.
    style: Any = {"svg.fonttype": "none", "text.usetex": False, "text.parse_math": True}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(7.5, height), layout="constrained")
        plot(figure.subplots())
        figure.savefig(png, format="png", dpi=150)
        figure.savefig(svg, format="svg")
    _write(path, png.getvalue())
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _page(
    comparison: Outcome, title: str, arms_plot: str, regret_plot: str, tails_plot: str
) -> str:
    losses, tails = comparison.table, comparison.tails
    order = np.argsort(comparison.means, kind="stable")
    indices = [(losses.names[arm], *tails._cells(arm)[:2]) for arm in order[:_MOST_ARMS]]
    tails_section = f"""<h2>Tails</h2>
{table(("arm", "tail index", "95% interval"), indices)}
<img alt="Share of rows beyond each distance from the median, with the fits" src="{tails_plot}">
{tag("p", f"Suggested: epsilon={tails.epsilon:g}, sigma={tails.sigma:.6g}.", *tails._caveats())}"""
    weights = [
        "Each row counts for 1 / propensity. An arm's effective rows are the number of rows of "
        "equal weight that would give as sure a mean."
    ] * bool(losses.weights)
    knobs = (f"{entry.algorithm}: {findings.knobs(entry)}" for entry in comparison.ranking)
    verdict = tag("p", *findings.verdict(comparison))
    context = ""
    if method := findings.context_method(comparison):
        replays = findings.context_table(comparison)
        context = f"<h2>Context</h2>{table(*replays) if replays else ''}{tag('p', *method)}"
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
{tag("title", f"{title}: jaxbandit comparison")}
<style>{_STYLE}</style>
</head>
<body>
{tag("h1", f"Bandit algorithms on {title}")}
<div class="verdict">{verdict}</div>
{context}
<h2>Arms</h2>
{tag("p", f"The table has {findings.size(losses)}.", *weights)}
<ul>{tag("li", *losses.notes)}</ul>
<img alt="The best arms' means with their 95% intervals, and their percentiles" src="{arms_plot}">
{table(findings.arm_headings(comparison), findings.arm_rows(comparison, _MOST_ARMS))}
{tag("p", *findings.more_arms(comparison, _MOST_ARMS))}
<h2>Ranking</h2>
{tag("p", findings.setting(comparison) + ". Lower is better.")}
{table(findings.RANKING_HEADINGS, findings.ranking_rows(comparison))}
<p>All algorithms saw the same draws, so the interval behind the winner is paired run by run.</p>
<img alt="Mean regret of each algorithm by round, with its 95% interval" src="{regret_plot}">
{tag("p", *findings.remarks(comparison))}
<h2>Knobs</h2>
<ul>{tag("li", *knobs)}</ul>
{"" if comparison._is_binary else tails_section}
{tag("footer", f"jaxbandit {__version__}")}
</body>
</html>
"""
