"""The mean of importance-weighted losses, and an interval for it."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from jaxbandit.core import checks

# Johnson's correction for skew would be 1.45 at the 95% level. It supposes that the sample shows
# the true skew, but the samples that fall short of a heavy tail's mean also hide most of its skew.
_SKEW_ALLOWANCE = 4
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
    carry the weight, and reaches farther on the side to which the weighted losses are skewed. It
    cannot allow for a kind of row that is so rarely logged that the log has none.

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
        # In units of the range, so that cubes neither overflow nor vanish.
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
    margin = max(
        scipy.special.stdtrit(freedom, quantile) * math.sqrt(variance),
        # The heavy rows may be alike by luck, so take them to vary at least as the others do.
        scipy.special.stdtrit(typical_freedom, quantile) * math.sqrt(typical * concentration),
    )
    # Johnson's correction grows with the level as 2 z^2 + 1.
    growth = (2 * scipy.special.ndtri(quantile) ** 2 + 1) / (2 * 1.96**2 + 1)
    skew = _SKEW_ALLOWANCE * growth * np.sum(errors**3) / variance if variance else 0.0
    return margin + np.maximum([-skew, skew], 0)


def _typical_variance(residuals: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """The variance of one loss and its degrees of freedom, with the largest weights cut down.

    Equal weights would not do, as rows of next to no weight may be unlike those that count.
    """
    count = min(len(shares), max(_TYPICAL_ROWS, round(_TYPICAL_SHARE * len(shares))))
    capped = np.minimum(shares, np.partition(shares, -count)[-count])
    capped /= capped.sum()
    rows = 1 / (capped @ capped)
    return capped @ (residuals - capped @ residuals) ** 2 * rows / (rows - 1), rows - 1
