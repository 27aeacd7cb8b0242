"""What a table says of its arms' mean losses, and how surely."""

from typing import NamedTuple

import numpy as np

from jaxbandit.analysis.weighted import weighted_mean
from jaxbandit.core import checks
from jaxbandit.data.table import Table
from jaxbandit.results.intervals import Estimate, estimate_mean

_LEVEL = 0.95


class Arms(NamedTuple):
    """Each arm's mean loss, and how far it is behind the best arm's, with 95% intervals [K]."""

    loss: Estimate
    behind: Estimate

    @property
    def leaders(self) -> list[int]:
        """The arm with the least mean, then those that the table cannot tell from it."""
        best, *others = np.argsort(self.loss.mean, kind="stable").tolist()
        return [best, *(arm for arm in others if not self.behind.low[arm] > 0)]


class Spread(NamedTuple):
    """What a mean does not tell of each arm's values [K]. A log's weights count."""

    median: np.ndarray
    percentile_99: np.ndarray
    rows: np.ndarray
    effective_rows: np.ndarray


def samples_of(table: Table) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each arm's losses and their weights."""
    samples = table.samples or table.values.T
    weights = table.weights or [np.broadcast_to(1.0, len(sample)) for sample in samples]
    checks.unmasked("the table", (table.samples, table.weights))
    return [(np.asarray(x), np.asarray(w)) for x, w in zip(samples, weights, strict=True)]


def from_rounds(losses: np.ndarray) -> Arms:
    """The arms share the rows [rows, K], so they are compared row by row."""
    best = losses[:, [losses.mean(0).argmin()]]
    return Arms(estimate_mean(losses, 0, _LEVEL), estimate_mean(losses - best, 0, _LEVEL))


def from_log(table: Table) -> Arms:
    """The arms' samples are independent, so a difference's margins add in squares."""
    samples = samples_of(table)
    span = min(x.min() for x, _ in samples), max(x.max() for x, _ in samples)
    mean, low, high, _ = np.array(
        [weighted_mean(*sample, _LEVEL, span=span) for sample in samples]
    ).T
    below, above, best = mean - low, high - mean, mean.argmin()
    # A gap is least where the arm is at its low end and the best arm at its high end.
    gap = mean - mean[best]
    behind = Estimate(gap, gap - np.hypot(below, above[best]), gap + np.hypot(above, below[best]))
    return Arms(Estimate(mean, low, high), behind)


def spread_of(samples: list[tuple[np.ndarray, np.ndarray]]) -> Spread:
    def figures(values: np.ndarray, weights: np.ndarray) -> tuple[float, ...]:
        shares = weights / weights.sum()
        # Both are values that occur, as a click is 0 or 1.
        quantiles = np.quantile(
            values, [0.5, 0.99], weights=weights if np.ptp(weights) else None, method="inverted_cdf"
        )
        return *quantiles, len(values), 1 / (shares @ shares)

    return Spread(*np.array([figures(*sample) for sample in samples]).T)


def pile_at_the_top(losses: np.ndarray) -> float:
    """The share of losses that crowd at the greatest, as at a timeout; 0 if there is no pile."""
    distinct = np.unique(losses)
    if len(distinct) < 10 or distinct[-1] <= 0:
        return 0.0
    # A timeout is measured with some jitter. Without a cap, the wider band below would hold more.
    depths = (distinct[-1] - losses) / (distinct[-1] - np.quantile(distinct, 0.25))
    top, below = np.count_nonzero(depths <= 0.01), np.count_nonzero(depths <= 0.11)
    return top / len(losses) if top >= max(4, len(losses) / 1000) + 2 * (below - top) else 0.0
