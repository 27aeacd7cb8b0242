"""A simple model of each arm's mean loss, fitted on other rows than those that it predicts."""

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
        self._x = with_intercept(np.zeros((count, 0)) if log.contexts is None else log.contexts)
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
            of_arm = rows[log.arms[rows] == arm]
            slopes[:, arm] += fit(self._x[of_arm], log.losses[of_arm] - overall)
        return slopes


def standardised(contexts: np.ndarray) -> np.ndarray:
    """Each column with mean 0, and unless it is constant, with variance 1."""
    spread = np.where(np.ptp(contexts, axis=0) > 0, contexts.std(0), np.inf)
    return (contexts - contexts.mean(0)) / spread


def with_intercept(contexts: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(contexts)), standardised(contexts)])


def fit(x: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """The slopes of a ridge regression on `x` [rows, 1 + d], for losses [rows] or [rows, K]."""
    return np.linalg.solve(x.T @ x + _RIDGE * np.eye(x.shape[1]), x.T @ _clipped(losses))


def _clipped(losses: np.ndarray) -> np.ndarray:
    low, high = np.quantile(losses, [_CLIPPED_SHARE, 1 - _CLIPPED_SHARE], axis=0)
    # Where the two are equal, all that varies is rare, as clicks may be, and it must stay.
    return np.where(low < high, np.clip(losses, low, high), losses)
