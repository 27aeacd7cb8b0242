"""Regret curves against the round or a swept parameter, in one panel or many."""

import collections
import dataclasses
import math
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbandit.core import checks, display
from jaxbandit.results import labels, rates, tables
from jaxbandit.results.contents import Contents
from jaxbandit.results.intervals import estimate_mean
from jaxbandit.results.regret import against

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = 10
# The counts have no common factor, so 44 curves differ in print without colour. Bounds are dotted.
_DASHES = "-", (0, (5, 2)), (0, (6, 1.5, 1.5, 1.5)), (0, (2.5, 1.5))
# A panel whose regret is this many times less than another's would be flat on their common scale.
_WIDEST_SHARED_RANGE = 200
_MOST_PANELS = 36
_MOST_TICKS = 6
_LEGEND_ROWS = 20
_LONGEST_LEGEND = 160


@dataclasses.dataclass
class _Caption:
    """The parts of a line's entry in the legend, which may grow as other lines join it."""

    name: str
    full_name: str  # for when another line has the same name
    # For when another line differs in them:
    comparator: str
    final_round: str  # empty against the round
    x_name: str
    slope: str
    shown: str  # the entry as we last wrote it; any other is the user's


_captions: "weakref.WeakKeyDictionary[Any, _Caption]" = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Style:
    x: str
    band: str
    scale: str
    bound: str | None
    slope: bool

    def __post_init__(self) -> None:
        checks.choice("band", self.band, "both", "interval", "quantiles", "none")
        checks.choice("scale", self.scale, "linear", "logx", "loglog")
        if self.bound is not None:
            checks.choice("bound", self.bound, "worst-case", "stochastic")


class _Curve(NamedTuple):
    name: str
    full_name: str
    comparator: str
    x: np.ndarray
    runs: np.ndarray  # [runs, points]
    rate: np.ndarray | None


def draw(
    result: Contents,
    target: Any,
    style: Style,
    *,
    panels: str | Sequence[str] | None,
    label: str | None,
    share_scale: bool | None,
) -> "Axes":
    """Draw on axes, on an empty figure, or on a new one, and return the first panel."""
    own = result.labels or ({},)
    has_axes = target is not None and not hasattr(target, "subplots")
    split = _panel_axes(own, style.x, () if has_axes and panels is None else panels)
    if has_axes and split:
        raise ValueError("panels need a whole figure; leave out ax, or pass an empty Figure")
    places = labels.groups(own, split)
    curves = [_curves(result, group, split, style, label) for group in places]
    if style.bound and all(curve.rate is None for panel in curves for curve in panel):
        raise ValueError(
            f"the paper gives no {style.bound} bound for these instances. It has the worst case of "
            "BonusINF, BonusExp2 and LinearHTSPM, and the first and last on fixed means with one "
            "best arm; draw another rate with jb.bounds.overlay"
        )

    # Slopes differ between panels, so each then has a legend of its own.
    legend_rows = style.slope * sum(1 + (curve.rate is not None) for curve in curves[0])
    axes = [target] if has_axes else _new_panels(target, len(places), legend_rows)
    titles = labels.names(own, split)
    for ax, panel, group in zip(axes, curves, places, strict=True):
        for curve in panel:
            _draw_curve(ax, curve, style, "" if style.x == "round" else tables.final_round(result))
        _label_lines([line for line in ax.lines if line in _captions])
        _dress(ax, style)
        if split:
            ax.set_title(display.with_formulas(titles[group[0]]), fontsize="medium")
    if split:
        _scale_panels(axes, curves, style, share_scale)
    if has_axes:
        _legend(target, target, "inside")
    elif split and not style.slope:
        _legend(axes[0].figure, axes[0], "beside")
    else:
        for ax in axes:
            place = "below" if split else "beside" if len(curves[0]) > _COLOURS else "inside"
            _legend(ax, ax, place)
    return axes[0]


def _panel_axes(own: Sequence[labels.Label], x: str, given: Any) -> list[str]:
    """Those asked for, or else as few as leave a colour for each curve."""
    if x != "round":
        labels.values_of(own, x)
    if given is not None:
        split = [given] if isinstance(given, str) else list(given)
        for axis in split:
            labels.values_of(own, axis)
        if x in split:
            raise ValueError(f"{x!r} cannot be both x and an axis of the panels; choose another")
        return split
    sizes = {axis: len(values) for axis, values in labels.axes_of(own).items() if axis != x}
    split, panels, curves = [], 1, math.prod(sizes.values())
    for axis in sorted(sizes.keys() - {"policy"}, key=lambda axis: (-sizes[axis], axis)):
        if curves > max(_COLOURS, sizes[axis]) and 1 < sizes[axis] <= _MOST_PANELS // panels:
            split.append(axis)
            panels, curves = panels * sizes[axis], curves // sizes[axis]
    return [axis for axis in sizes if axis in split]


def _curves(
    result: Contents, panel: list[int], split: list[str], style: Style, label: str | None
) -> list[_Curve]:
    own = [(result.labels or ({},))[place] for place in panel]
    regret = result.regret if result.labels else result.regret[None]
    rounds = np.broadcast_to(result.rounds, (len(regret), regret.shape[-1]))
    varying = [axis for axis in own[0] if axis not in (style.x, *split)]
    short, full = result._names(varying), result._names(varying, in_full=True)
    comparators, curves = result._comparators(), []
    for group in labels.groups(own, varying):
        places = [panel[member] for member in group]
        if style.x == "round":
            x, runs, ends = rounds[places[0]], regret[places[0]], [rounds[places[0]]]
        else:
            values = [result.labels[place][style.x] for place in places]
            if all(type(value) in (int, float) and math.isfinite(value) for value in values):
                places = [places[rank] for rank in np.argsort(values)]
                x = np.sort(values)
            else:
                x = np.array([*map(display.with_formulas, labels.texts(values).values())])
            runs, ends = regret[places, :, -1].T, list(rounds[places, -1:])
        _check_scale(x, style)
        rate = None
        if style.bound:
            instances = (result.config["instances"][place] for place in places)
            found = [rates.of(*pair, style.bound) for pair in zip(instances, ends, strict=True)]
            rate = np.concatenate(found) if np.isfinite(np.array(found)).any() else None
        names = short[places[0]], full[places[0]]
        if label is not None:
            names = (f"{label}, {names[0]}" if varying else label,) * 2
        name, full_name = map(display.with_formulas, names)
        comparator = against(comparators[place] for place in places)
        curves.append(_Curve(name, full_name, comparator, x, runs, rate))
    return curves


def _check_scale(x: np.ndarray, style: Style) -> None:
    if (style.scale != "linear" or style.slope) and (x.dtype.kind == "U" or x[0] <= 0):
        raise ValueError(
            f"a log scale or a slope needs positive numbers, but {style.x} has {x[0]}; "
            'use scale="linear" and no slope'
        )


def _new_panels(figure: Any, count: int, legend_rows: int) -> list["Axes"]:
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(6, 4), layout="constrained")
    if count > 1:
        figure.figure.set_size_inches(3.6 * columns, (3 + 0.2 * legend_rows) * rows)
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _scale_panels(
    axes: list["Axes"], curves: list[list[_Curve]], style: Style, share: bool | None
) -> None:
    if share is None:
        # A result does not know its losses' units, but regrets so far apart are hardly in one.
        means = (np.array([curve.runs.mean(0) for curve in panel]) for panel in curves)
        peaks = [peak for own in means if (peak := np.nan_to_num(np.abs(own)).max())] or [0]
        share = style.scale == "loglog" or max(peaks) <= _WIDEST_SHARED_RANGE * min(peaks)
    if share:
        for ax in axes[1:]:
            ax.sharey(axes[0])
        axes[0].autoscale(axis="y")
    else:
        axes[0].figure.supxlabel("Each panel has its own scale of regret.", fontsize="small")


def _placed(ax: "Axes", x: np.ndarray, name: str) -> np.ndarray:
    """The values as the axes take them. Matplotlib draws names at 0, 1, 2, which numbers may be."""
    from matplotlib.category import UnitData

    has_names = isinstance(ax.xaxis.get_units(), UnitData)
    if has_names and x.dtype.kind != "U":
        if name != "round":
            return np.array([*labels.texts(x.tolist()).values()])
    elif has_names or x.dtype.kind != "U" or not ax.lines:
        return x
    raise ValueError(f"{name} cannot go on these axes, as only one of them has names; use others")


def _draw_curve(ax: "Axes", curve: _Curve, style: Style, final_round: str) -> None:
    mean, low, high = estimate_mean(curve.runs, 0, 0.95)
    earlier = [line for line in ax.lines if line in _captions]
    number, is_swept = len(earlier), style.x != "round"
    curve = curve._replace(x=_placed(ax, curve.x, style.x))
    _check_scale(curve.x, style)
    marks: dict[str, Any] = {
        "marker": display.MARKERS[number % len(display.MARKERS)],
        "markersize": 4.5,
        # Evenly along the line, and staggered so that curves that coincide both show.
        "markevery": None if is_swept or len(mean) < 8 else (0.04 * (number % 4), 0.16),
    }
    (line,) = ax.plot(curve.x, mean, linestyle=_DASHES[number % len(_DASHES)], lw=1.6, **marks)
    colour = line.get_color()
    bands = {
        "quantiles": (*np.quantile(curve.runs, [0.05, 0.95], 0), 0.12),
        "interval": (low, high, 0.3),
    }
    for kind, (bottom, top, opacity) in bands.items():
        if style.band not in (kind, "both"):
            continue
        if curve.x.dtype.kind == "U" or len(curve.x) == 1:
            ax.vlines(curve.x, bottom, top, color=colour, alpha=opacity, lw=8)
        else:
            ax.fill_between(curve.x, bottom, top, color=colour, alpha=opacity, lw=0)
    suffix = _draw_slope(ax, curve.x, mean, is_swept=is_swept) if style.slope else ""
    _captions[line] = _Caption(
        curve.name,
        curve.full_name,
        curve.comparator,
        final_round,
        style.x,
        suffix,
        str(line.get_label()),
    )
    if curve.rate is not None and (usable := (curve.rate > 0) & (mean > 0)).any():
        # The paper gives no constant, so take the least that holds in the plot.
        heights = curve.rate * (mean[usable] / curve.rate[usable]).max()
        name = _label_lines([*earlier, line])[-1]
        words = f"{name}: {style.bound} bound, order only"
        heights = np.where(heights > 0, heights, np.nan)
        ax.plot(curve.x, heights, ":", color=colour, label=words, fillstyle="none", **marks)


def _label_lines(lines: list[Any]) -> list[str]:
    """Write the legend's entries so that they tell the lines apart, and return the lines' names.

    Namesakes take their full names, and failing that a number.
    """
    captions = [_captions[line] for line in lines]
    facts = [caption.final_round for caption in captions], [each.comparator for each in captions]
    mixed = [column for column in facts if len(set(column)) > 1]
    endings = [
        "".join(f", {column[place]}" for column in mixed if column[place])
        for place in range(len(lines))
    ]
    namesakes = collections.Counter(zip((each.name for each in captions), endings, strict=True))
    seen: collections.Counter[tuple[str, str]] = collections.Counter()
    names = []
    for line, caption, ending in zip(lines, captions, endings, strict=True):
        name = caption.full_name if namesakes[caption.name, ending] > 1 else caption.name
        seen[name, ending] += 1
        if (count := seen[name, ending]) > 1:
            name += f" ({count})"
        names.append(name + ending)
        if line.get_label() == caption.shown:
            caption.shown = names[-1] + caption.slope
            line.set_label(caption.shown)
    return names


def _draw_slope(ax: "Axes", x: np.ndarray, mean: np.ndarray, *, is_swept: bool) -> str:
    """Least squares on log axes. Along a run only the last decade counts, as all start linear."""
    fitted = slice(0 if is_swept else min(int(np.searchsorted(x, x[-1] / 10)), len(x) - 2), None)
    x, mean = x[fitted], mean[fitted]
    if x[0] == x[-1] or not (mean > 0).all():
        return " (no slope)"
    slope, intercept = np.polyfit(np.log(x), np.log(mean), 1)
    ax.plot(x, np.exp(intercept + slope * np.log(x)), "--", color="0.15", linewidth=0.8)
    return f" (slope {slope:z.2f})"


def _dress(ax: "Axes", style: Style) -> None:
    if style.x == "round":
        ax.margins(x=0)
    captions = [_captions[line] for line in ax.lines if line in _captions]
    x_names = dict.fromkeys("Round" if each.x_name == "round" else each.x_name for each in captions)
    xlabel, ylabel = " or ".join(map(display.with_formulas, x_names)), "Regret"
    # Where the lines differ in one of these, the legend gives each line's.
    if len({each.final_round for each in captions}) == 1:
        ylabel = f"Regret {captions[0].final_round}".rstrip()
    if len({each.comparator for each in captions}) == 1:
        ylabel += "\n" + captions[0].comparator
    ax.set(xlabel=xlabel, ylabel=ylabel)
    # Setting a scale again would drop the names from an axis of names.
    if ax.get_xscale() != (scale := "linear" if style.scale == "linear" else "log"):
        ax.set_xscale(scale)
    values = np.unique(
        np.concatenate([line.get_xdata(orig=False) for line in ax.lines if line in _captions])
    )
    if scale == "log" and style.x != "round" and len(values) <= _MOST_TICKS:
        # Matplotlib's own labels run into each other on a log axis of about one decade.
        ax.set_xticks(values, [*labels.texts(values.tolist()).values()])
        ax.set_xticks([], minor=True)
    elif scale == "log" and style.x != "round":
        ax.set_xscale("log")  # This drops the ticks that an earlier call fixed.
    ax.set_yscale("log" if style.scale == "loglog" else "linear")
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)


def _legend(owner: Any, ax: "Axes", place: str) -> None:
    handles, names = ax.get_legend_handles_labels()
    if owner is not ax:  # One for all the panels, of which only some may have a bound.
        found = [zip(*panel.get_legend_handles_labels(), strict=True) for panel in owner.axes]
        by_name = {name: handle for pairs in found for handle, name in pairs}
        handles, names = list(by_name.values()), list(by_name)
    options: dict[str, Any] = {"frameon": False, "fontsize": "small", "handlelength": 3.5}
    if len(names) > _LONGEST_LEGEND:
        options["title"] = f"The first {_LEGEND_ROWS} of {len(names):,} curves; use x or select"
        handles, names = handles[:_LEGEND_ROWS], names[:_LEGEND_ROWS]
    if place == "below":
        owner.legend(handles, names, loc="upper center", bbox_to_anchor=(0.5, -0.22), **options)
        return
    if place == "inside":
        options["fontsize"] = "small" if len(names) <= _LEGEND_ROWS else "xx-small"
        legend = owner.legend(handles, names, ncols=math.ceil(len(names) / _LEGEND_ROWS), **options)
        legend.set_in_layout(False)
        return
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    options |= beside if owner is ax else {"loc": "outside right upper"}
    legend = owner.legend(handles, names, ncols=math.ceil(len(names) / _LEGEND_ROWS), **options)
    figure: Any = ax.figure.figure
    width, height = legend.get_window_extent().size / figure.dpi
    figure.set_size_inches(figure.get_figwidth() + width, max(figure.get_figheight(), height + 0.7))
