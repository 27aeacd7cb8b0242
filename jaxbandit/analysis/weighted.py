"""The mean of importance-weighted losses, and an interval for it."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from jaxbandit.core import checks

# Johnson's correction moves both ends by 1.45 units of skew at the 95% level. It supposes that the
# sample shows the true skew, but samples that fall short of a heavy tail's mean also hide most of
# its skew, so the end towards the tail moves farther.
_AWAY_FROM_TAIL, _TOWARDS_TAIL = 1.45, 4
# Residuals that rest on this many rows are trusted half way.
_FEW_ROWS = 8
# The typical spread of a loss is judged from at least this many rows, and this share of them.
_TYPICAL_ROWS, _TYPICAL_SHARE = 100, 0.05


class WeightedMean(NamedTuple):
    """A mean, the ends of its interval, and how many rows of equal weight it is worth."""

    mean: float
    low: float
    high: float
    effective_rows: float


def weighted_mean(
    losses: ArrayLike,
    weights: ArrayLike,
    level: float = 0.95,
    *,
    span: tuple[float, float] | None = None,
) -> WeightedMean:
    """sum(weight * loss) / sum(weight) over independent rows, with a confidence interval.

    With equal weights and symmetric losses the interval is Student's. It is wider where a few rows
    carry the weight, and reaches farther on the side to which the weighted losses are skewed. For
    zeros and ones it is the exact binomial interval at the effective number of rows. It cannot
    allow for a kind of row that is so rarely logged that the log has none.

    Args:
        losses, weights: [rows]. The weights may be in any unit, and some may be 0.
        level: the confidence of the interval.
        span: the least and the greatest loss that a row could have had, by default those of
            `losses`. It matters only if all the rows with weight have the same loss.

    The ends are NaN if only one row has weight, or if nothing shows how much a loss can vary. If no
    row has weight, the mean is NaN too.
    """
    level = float(checks.number("level", level, above=0, below=1))
    losses, weights = np.asarray(losses, float), np.asarray(weights, float)
    if losses.ndim != 1 or losses.shape != weights.shape:
        raise ValueError(f"each loss needs one weight, got {losses.shape} and {weights.shape}")
    if not (np.isfinite(losses).all() and np.isfinite(weights).all()) or (weights < 0).any():
        raise ValueError("losses and weights must be finite, and no weight may be negative")
    if not weights.any():
        return WeightedMean(math.nan, math.nan, math.nan, 0.0)
    least, greatest = span or (losses.min(), losses.max())
    shares = weights / weights.max()
    shares /= shares.sum()
    losses, shares = losses[shares > 0], shares[shares > 0]
    effective_rows = float(1 / (shares @ shares))

    if width := np.ptp(losses):
        mean = shares @ losses
        # Rewards of 0 and 1 are losses of 0 and -1.
        if width == 1 and np.isin(losses, (-1, 0, 1)).all():
            below, above = _margins_of_rate(losses > losses.min(), shares, level)
        else:  # In units of the range, so that cubes neither overflow nor vanish.
            below, above = width * _margins((losses - mean) / width, shares, level)
    elif len(losses) > 1 and least < greatest:
        # No click in ten rows does not show that there never is one. This is the largest share of
        # other losses that so many rows could have missed, as in the rule of three.
        missed = 1 - ((1 - level) / 2) ** (1 / effective_rows)
        mean = losses[0]
        below, above = missed * (mean - least), missed * (greatest - mean)
    else:
        mean, below, above = losses[0], math.nan, math.nan
    return WeightedMean(float(mean), float(mean - below), float(mean + above), effective_rows)


def _margins(residuals: np.ndarray, shares: np.ndarray, level: float) -> np.ndarray:
    """How far the interval reaches below the mean, and above it."""
    typical, typical_freedom = _typical_variance(residuals, shares)
    concentration, errors = shares @ shares, shares * residuals
    # A heavy row pulls the mean to itself, which shrinks its own residual. The residuals therefore
    # miss this much of the mean's variance, in units of one loss's, and the typical one fills in.
    hidden = 2 * np.sum(shares**3) - concentration**2
    variance = errors @ errors + hidden * typical
    seen = max(1 - hidden / concentration, 0)
    freedom = 1 / (seen / max(1 / concentration - 1, 1e-9) + (1 - seen) / typical_freedom)

    quantile = (1 + level) / 2
    margin = scipy.special.stdtrit(freedom, quantile) * math.sqrt(variance)
    # If the residuals' sum rests on a few rows, these may be small by luck, as when no heavy row
    # has a click. The fewer they are, the more we take them to vary as the other rows do.
    if_typical = scipy.special.stdtrit(typical_freedom, quantile) * math.sqrt(
        typical * concentration
    )
    telling_rows = (errors @ errors) ** 2 / np.sum(errors**4) if np.any(errors**4) else 0.0
    trust = telling_rows / (telling_rows + _FEW_ROWS)
    margin += (1 - trust) * max(if_typical - margin, 0)

    # Johnson's correction grows with the level as 2 z^2 + 1.
    growth = (2 * scipy.special.ndtri(quantile) ** 2 + 1) / (2 * 1.96**2 + 1)
    skew = growth * np.sum(errors**3) / variance if variance else 0.0
    near, far = margin - trust * _AWAY_FROM_TAIL * abs(skew), margin + _TOWARDS_TAIL * abs(skew)
    return np.maximum([near, far] if skew > 0 else [far, near], 0)


def _margins_of_rate(is_one: np.ndarray, shares: np.ndarray, level: float) -> np.ndarray:
    """Clopper and Pearson's exact interval, for as many plain rows as these are worth."""
    ones, zeros = shares[is_one].sum(), shares[~is_one].sum()
    errors = shares * np.where(is_one, zeros, -ones)
    # They are worth fewer than their weights suggest if the rarer outcome has the heavy rows.
    rows = 1 / max(shares @ shares, errors @ errors / (ones * zeros))
    tail = (1 - level) / 2
    counts = rows * np.array([ones, zeros])
    return np.array([ones, zeros]) - scipy.special.betaincinv(counts, counts[::-1] + 1, tail)


def _typical_variance(residuals: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """The variance of one loss and its degrees of freedom, with the largest weights cut down.

    Equal weights would not do, as rows of next to no weight may be unlike those that count.
    """
    count = min(len(shares), max(_TYPICAL_ROWS, round(_TYPICAL_SHARE * len(shares))))
    capped = np.minimum(shares, np.partition(shares, -count)[-count])
    capped /= capped.sum()
    rows = 1 / (capped @ capped)
    return capped @ (residuals - capped @ residuals) ** 2 * rows / (rows - 1), rows - 1
