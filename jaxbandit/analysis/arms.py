"""What a table says of its arms' mean losses, and how surely."""

from typing import NamedTuple

import numpy as np
import scipy.special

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


def samples_of(table: Table) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each arm's losses and their weights."""
    samples = table.samples or table.values.T
    weights = table.weights or [np.broadcast_to(1.0, len(own)) for own in samples]
    checks.unmasked("the table", (table.samples, table.weights))
    return [(np.asarray(x), np.asarray(w)) for x, w in zip(samples, weights, strict=True)]


def from_rounds(losses: np.ndarray) -> Arms:
    """The arms share the rows [rows, K], so they are compared row by row."""
    best = losses[:, [losses.mean(0).argmin()]]
    return Arms(estimate_mean(losses, 0, _LEVEL), estimate_mean(losses - best, 0, _LEVEL))


def from_log(table: Table) -> Arms:
    """The arms' samples are independent, so they are compared by Welch's interval."""
    samples = [(losses, weights / weights.sum()) for losses, weights in samples_of(table)]
    means = np.array([shares @ losses for losses, shares in samples])
    sizes = np.array([1 / (shares @ shares) for _, shares in samples])
    freedom = np.where(sizes > 1 + 1e-9, sizes - 1, np.nan)
    variances = np.array([np.square(shares * (x - shares @ x)).sum() for x, shares in samples])
    variances *= sizes / freedom
    # A few equal values, such as no click in ten, do not show that an arm never varies.
    is_flat = np.array([np.ptp(losses) == 0 for losses, _ in samples])
    variances = np.where(is_flat, np.nan_to_num(variances * sizes).max() / sizes, variances)
    best = means.argmin()
    joint, parts = variances + variances[best], variances**2 / freedom
    with np.errstate(invalid="ignore"):
        joint_freedom = np.where(joint > 0, joint**2 / (parts + parts[best]), freedom)
    return Arms(
        _student(means, variances, freedom), _student(means - means[best], joint, joint_freedom)
    )


def _student(means: np.ndarray, variances: np.ndarray, freedom: np.ndarray) -> Estimate:
    margin = scipy.special.stdtrit(freedom, (1 + _LEVEL) / 2) * np.sqrt(variances)
    return Estimate(means, means - margin, means + margin)


def pile_at_the_top(losses: np.ndarray) -> float:
    """The share of losses that crowd at the greatest, as at a timeout; 0 if there is no pile."""
    distinct = np.unique(losses)
    if len(distinct) < 10 or distinct[-1] <= 0:
        return 0.0
    # A timeout is measured with some jitter. Without a cap, the wider band below would hold more.
    depths = (distinct[-1] - losses) / (distinct[-1] - np.quantile(distinct, 0.25))
    top, below = np.count_nonzero(depths <= 0.01), np.count_nonzero(depths <= 0.11)
    return top / len(losses) if top >= max(4, len(losses) / 1000) + 2 * (below - top) else 0.0
