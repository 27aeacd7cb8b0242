"""A simple model of each arm's mean loss, for the doubly robust estimate."""

import numpy as np

from jaxbandit.analysis.decisions import Decisions

# A poor model costs precision and adds no bias, so it may as well ignore the wildest values.
_CLIPPED_SHARE = 0.01
_RIDGE = 1.0


class LossModel:
    """A ridge regression on the contexts for each arm, or without contexts, each arm's mean.

    The rows are split at random in two, and each half is predicted by a fit to the other. A fit to
    the same rows would absorb the errors that the importance weights are there to correct.
    """

    def __init__(self, log: Decisions, seed: int) -> None:
        count = len(log.arms)
        self._x = np.ones((count, 1))
        if log.contexts is not None:
            spread = log.contexts.std(0)
            standard = (log.contexts - log.contexts.mean(0)) / np.where(spread > 0, spread, 1)
            self._x = np.column_stack([self._x, standard])
        self._half = np.random.default_rng(seed).permutation(count) % 2
        self._slopes = [self._fit(log, np.flatnonzero(self._half != half)) for half in (0, 1)]

    def predict(self, rows: slice) -> np.ndarray:
        """[rows, K]."""
        first, second = (self._x[rows] @ slopes for slopes in self._slopes)
        return np.where(self._half[rows, None] == 0, first, second)

    def _fit(self, log: Decisions, rows: np.ndarray) -> np.ndarray:
        """[1 + d, K]. An arm with few rows is drawn towards the mean of all the arms."""
        slopes = np.zeros((self._x.shape[1], len(log.names)))
        if not len(rows):
            return slopes
        slopes[0] = overall = _clipped(log.losses[rows]).mean()
        for arm in np.intersect1d(np.arange(len(log.names)), log.arms[rows]):
            own = rows[log.arms[rows] == arm]
            x, y = self._x[own], _clipped(log.losses[own]) - overall
            slopes[:, arm] += np.linalg.solve(x.T @ x + _RIDGE * np.eye(len(slopes)), x.T @ y)
        return slopes


def _clipped(losses: np.ndarray) -> np.ndarray:
    # Rare clicks would all be clipped away.
    low, high = np.quantile(losses, [_CLIPPED_SHARE, 1 - _CLIPPED_SHARE])
    return np.clip(losses, low, high) if low < high else losses
