"""`estimate_tails`: how heavy each arm's tail looks, and the epsilon and sigma that would suit."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbandit.analysis import markup
from jaxbandit.analysis.arms import pile_at_the_top, samples_of
from jaxbandit.analysis.meaning import MEANINGS, Meaning
from jaxbandit.analysis.pareto_fit import ParetoFit, fit_excesses
from jaxbandit.core import checks, display
from jaxbandit.data.table import as_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CAVEAT = (
    "A finite table cannot prove a moment infinite: all of its own moments are finite. The indices "
    "extrapolate from its largest values, and their intervals assume independent rows."
)
_LEAST_EPSILON = 1.1
_FEWEST_EXCESSES = 10
_CONTRADICTION_LEVEL = 0.999
_MOST_CURVES = 10
_SUMMARY_ROWS = 40


class _Tail(NamedTuple):
    fit: ParetoFit
    size: int
    threshold: float
    is_unsteady: bool  # whether the index changes along the tail
    # Points of the survival function of the distance from the median.
    distances: np.ndarray
    shares: np.ndarray
    share_fitted: float
    greatest: float
    pile: float  # the share of rows at the greatest loss, where they crowd there


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tails:
    """What `estimate_tails` returns. A moment is finite if its order is below the tail index.

    Attributes:
        names: the arms' names.
        index: [K], the tail index. It is infinite for a tail no heavier than an exponential, and
            NaN where there are too few distinct large values to tell.
        low, high: [K], the ends of its interval.
        level: the confidence of each interval.
        epsilon: the least of `low`, rounded down and kept within [1.1, 2].
        sigma: the largest mean of |loss|^epsilon over the arms.
    """

    names: tuple[str, ...]
    index: np.ndarray
    low: np.ndarray
    high: np.ndarray
    level: float
    epsilon: float
    sigma: float
    _tails: tuple[_Tail, ...]
    _meaning: Meaning = MEANINGS["losses"]

    def summary(self) -> str:
        """A table of the indices, heaviest first, then the suggestion and its limits."""
        heading, rows, remarks = self._shown()
        return "\n".join([display.aligned([heading, *rows]), *map(display.printable, remarks)])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        heading, rows, remarks = self._shown()
        return markup.table(heading, rows) + markup.tag("p", *remarks)

    def _shown(self) -> tuple[tuple[str, ...], list[tuple[str, ...]], list[str]]:
        heading = "arm", "tail index", f"{100 * self.level:g}% interval", "tail values"
        arms = self._heaviest()[:_SUMMARY_ROWS]
        more = [f"and {len(self.names) - len(arms):,} more arms"] * (len(self.names) > len(arms))
        suggestion = f"Suggested: epsilon={self.epsilon:g}, sigma={self.sigma:.6g}"
        remarks = [*more, suggestion, *self._piles(), *self._caveats()]
        return heading, [(self.names[arm], *self._cells(arm)) for arm in arms], remarks

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the ten heaviest tails with their fits, on log axes where a power law is a line."""
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
        for arm, marker in zip(self._heaviest()[:_MOST_CURVES], display.MARKERS, strict=False):
            tail = self._tails[arm]
            name = display.brief(self.names[arm])
            label = f"{display.for_plot(name)} ({self._cells(arm)[0]})"
            (dots,) = ax.plot(tail.distances, tail.shares, marker, markersize=2.5, label=label)
            if math.isfinite(tail.fit.tail_index):
                distances = np.geomspace(tail.threshold, tail.distances[0])
                fall = (1 + tail.fit.theta * (distances - tail.threshold)) ** -tail.fit.tail_index
                shares = tail.share_fitted * fall
                shown = shares > tail.shares[0] / 3
                ax.plot(distances[shown], shares[shown], color=dots.get_color(), linewidth=1)
        if any(len(tail.distances) for tail in self._tails):
            ax.set(xscale="log", yscale="log")
        ax.set(xlabel="Distance from the arm's median", ylabel="Share of rows at least as far")
        ax.grid(alpha=0.25, linewidth=0.6)
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(title="Arm (tail index)", frameon=False, fontsize="small", markerscale=2)
        return ax

    def _heaviest(self) -> list[int]:
        return np.lexsort((self.low, self.index)).tolist()

    def _cells(self, arm: int) -> tuple[str, str, str]:
        if np.isnan(self.index[arm]):
            return "unknown", "-", f"{self._tails[arm].size:,}"
        index = "light" if np.isinf(self.index[arm]) else f"{self.index[arm]:.2f}"
        low, high = self.low[arm], self.high[arm]
        interval = f"above {low:.2f}" if np.isinf(high) else f"{low:.2f} to {high:.2f}"
        return index, interval, f"{self._tails[arm].size:,}"

    def _piles(self) -> list[str]:
        piles = sorted(zip(self._tails, self.names, strict=True), key=lambda own: -own[0].pile)
        meaning = self._meaning
        found = [
            f"{tail.pile:.1%} of {name} at {meaning.shown(np.array(tail.greatest)):.6g}"
            for tail, name in piles
            if tail.pile
        ]
        more = f", and in {len(found) - 3:,} more arm(s)" * (len(found) > 3)
        end = f"least {meaning.noun}" if meaning.is_gain else "greatest loss, as at a timeout"
        return [
            f"Values pile up at the {end}: {', '.join(found[:3])}{more}. If they were cut off "
            f"there, the true means are {'lower' if meaning.is_gain else 'higher'} and the tails "
            "heavier."
        ] * bool(found)

    def _caveats(self) -> list[str]:
        caveats = []
        if unknown := np.isnan(self.index).sum():
            caveats.append(
                f"{unknown} arm(s) have too few distinct large values for an estimate, and do not "
                "bear on epsilon."
            )
        if unsteady := sum(tail.is_unsteady for tail in self._tails):
            caveats.append(
                f"For {unsteady} arm(s) the index changes along the tail, so it is fitted to the "
                "far end and is rougher than its interval says."
            )
        if (self.low < _LEAST_EPSILON).any():
            caveats.append(
                f"An interval reaches below {_LEAST_EPSILON}, so even this epsilon may be too high."
            )
        return [*caveats, CAVEAT]


def estimate_tails(
    table: Any, *, level: float = 0.95, tail_size: int | None = None, **reading: Any
) -> Tails:
    """Estimate each arm's tail index, and suggest an epsilon and a sigma.

    A generalised Pareto law is fitted to the values farthest from the arm's median, on either side,
    so adding a constant to the losses changes no index. A finite table cannot prove a moment
    infinite; take the result as a guide.

    Args:
        table: a `Table`, or anything that `read_table` takes. A log's weights count.
        level: the confidence of each arm's interval.
        tail_size: how many values to fit. Fewer give less bias and a wider interval. By default
            rows^(2/3) and at most a fifth of the rows, then a quarter as many for as long as the
            fit to that quarter clearly disagrees.
        **reading: options of `read_table`, such as `drop_bad_rows=True`.

    >>> tails = jb.estimate_tails(np.random.default_rng(0).pareto([1.5, 3.0], (50_000, 2)))
    >>> bool((tails.low < [1.5, 3.0]).all() and (tails.high > [1.5, 3.0]).all())
    True
    """
    table = as_table(table, **reading)
    level = float(checks.number("level", level, above=0, below=1))
    samples = samples_of(table)
    rows = min(len(losses) for losses, _ in samples)
    if (largest := max(np.abs(losses).max() for losses, _ in samples)) > 1e150:
        raise ValueError(f"a loss of size {largest:g} is too large to square; rescale the table")
    if tail_size is not None:
        tail_size = checks.integer(
            "tail_size", tail_size, at_least=_FEWEST_EXCESSES, at_most=rows - 1
        )
    tails = tuple(_tail_of(*sample, tail_size, level) for sample in samples)
    index, low, high, _ = np.array([tail.fit for tail in tails]).T
    least = np.nanmin([2.0, *low])
    epsilon = max(_LEAST_EPSILON, math.floor(100 * least) / 100)
    sigma = max(float(np.average(np.abs(x) ** epsilon, weights=w)) for x, w in samples)
    meaning = MEANINGS[table.meaning]
    return Tails(table.names, index, low, high, level, epsilon, sigma, tails, meaning)


def _tail_of(losses: np.ndarray, weights: np.ndarray, size: int | None, level: float) -> _Tail:
    median = np.median(losses)
    if np.ptp(weights):
        median = np.quantile(losses, 0.5, weights=weights, method="inverted_cdf")
    order = np.argsort(-np.abs(losses - median))
    distances, weights = np.abs(losses[order] - median), weights[order] / weights.sum()
    first = size or min(round(len(losses) ** (2 / 3)), len(losses) // 5)
    size = size or _settled_size(distances, weights, first)
    fit, count, threshold = _fit_largest(distances, weights, size, level)
    shown = min(int(np.count_nonzero(distances)), (len(losses) + 1) // 2)
    ranks = np.unique(np.geomspace(1, shown, 150).round().astype(int)) if shown else np.arange(0)
    curve = distances[ranks - 1], weights.cumsum()[ranks - 1], weights[:count].sum()
    return _Tail(fit, count, threshold, size < first, *curve, losses.max(), pile_at_the_top(losses))


def _settled_size(distances: np.ndarray, weights: np.ndarray, size: int) -> int:
    """Move out along the tail for as long as its far end clearly contradicts the fit."""
    fit = _fit_largest(distances, weights, size, _CONTRADICTION_LEVEL)[0]
    while size // 4 >= 5 * _FEWEST_EXCESSES:
        farther = _fit_largest(distances, weights, size // 4, _CONTRADICTION_LEVEL)[0]
        if not (fit.tail_index < farther.low or fit.tail_index > farther.high):
            break
        size, fit = size // 4, farther
    return size


def _fit_largest(
    distances: np.ndarray, weights: np.ndarray, size: int, level: float
) -> tuple[ParetoFit, int, float]:
    """The fit to the largest distances, their count without ties, and the threshold."""
    # Rounding in the subtraction must not split values that tie.
    slack = 1e-9 * distances[size]
    count = int(np.count_nonzero(distances[:size] > distances[size] + slack))
    # Halfway, since rounded data hide where between the two the threshold lies.
    threshold = (distances[size] + distances[max(count - 1, 0)]) / 2
    excesses = distances[:count] - threshold
    fit = ParetoFit(np.nan, np.nan, np.nan, np.nan)
    if len(np.unique(excesses)) >= _FEWEST_EXCESSES:
        fit = fit_excesses(excesses, weights[:count], level)
    return fit, count, threshold
