"""Coordinates and optimal designs for a set of arms, on the host in float64."""

import contextlib
import contextvars
from collections.abc import Iterator

import numpy as np
import numpy.typing as npt
import scipy.linalg

from jaxbandit.core import checks

_TOLERANCE = 1e-9
_MAX_ITERATIONS = 100_000
_REFRESH_EVERY = 200  # steps between fresh inverses, which clear the rounding of rank-one updates
_WINDOW = 1000  # steps between two looks at the search's progress
# The two ways to end early, which `_should_give_up` explains.
_STALLED_TOLERANCE = 1e-5
_ROUGH_TOLERANCE = 1e-3
_COSTLY_ENTRIES, _WINDOWS_BEFORE_JUDGING = 250_000, 20
_may_give_up = contextvars.ContextVar("may_give_up", default=True)


@contextlib.contextmanager
def never_giving_up() -> Iterator[None]:
    """Search to the last step, as 0.2.0 did, so that its checkpoints find their design again."""
    token = _may_give_up.set(False)
    try:
        yield
    finally:
        _may_give_up.reset(token)


def optimal_design(features: npt.ArrayLike, *, affine: bool = False) -> np.ndarray:
    """The G-optimal design: the distribution p [K] that minimises max_a x_a' M(p)^-1 x_a.

    M(p) is the second moment of the rows x_a of `features` under p or, if `affine`, their
    covariance. Columns may be dependent or badly scaled. It runs on the host, outside `jit`.

    >>> jb.numerics.optimal_design([[1, 0], [0, 1], [0.5, 0.5]])
    array([0.5, 0.5, 0. ])
    """
    if checks.is_traced(features):
        raise ValueError("features cannot be traced here; find the design outside jit")
    checked = checks.array("features", features, "arms", "columns")
    vectors = orthonormal_coordinates(np.asarray(checked), affine=affine)
    return g_optimal_design(with_intercept(vectors) if affine else vectors)


def orthonormal_coordinates(features: np.ndarray, *, affine: bool) -> np.ndarray:
    """Coordinates [K, rank] for the span of the arms or, if `affine`, for their affine hull.

    The columns are orthogonal with mean square 1. A direction is dropped if rounding in the
    features could explain it. Each column's rounding is judged relative to that column's size.
    """
    if (features == features[0]).all():
        raise ValueError("features must tell the arms apart, but all their rows are alike")
    magnitudes = np.abs(features).max(0)
    # Powers of two, so that scaling adds no rounding of its own.
    scaled = np.ldexp(features, -np.frexp(magnitudes)[1])
    if affine:
        scaled = scaled - scaled[0]
        scaled -= scaled.mean(0)
    basis, triangle, _ = scipy.linalg.qr(scaled, mode="economic", pivoting=True)
    noise = (4 * _rounding(features) + 64 * np.finfo(np.float64).eps) * np.sqrt(scaled.size)
    rank = int((np.abs(np.diag(triangle)) > noise).sum())
    if rank == 0:
        raise ValueError("features must tell the arms apart, but they differ only by rounding")
    return basis[:, :rank] * np.sqrt(len(features))


def g_optimal_design(vectors: np.ndarray) -> np.ndarray:
    """The weights p that maximise log det sum_a p_a x_a x_a', for rows x_a that span R^d.

    Frank-Wolfe with away steps. By the Kiefer-Wolfowitz theorem p is optimal exactly when every
    x_a' M^-1 x_a is at most d; the answer is checked against that.

    A policy's draws depend on this design, and a checkpoint knows a large one by a digest of its
    bits. So a search that converges must keep these steps and their rounding.
    """
    num_arms, dimension = vectors.shape
    weights = np.zeros(num_arms)
    pivots = scipy.linalg.qr(vectors.T, mode="r", pivoting=True)[1]
    weights[pivots[:dimension]] = 1 / dimension
    if dimension == 1:
        return weights

    least_error, errors = np.inf, []
    for iteration in range(_MAX_ITERATIONS):
        if iteration % _REFRESH_EVERY == 0:
            inverse = np.linalg.inv((vectors.T * weights) @ vectors)
            variances = ((vectors @ inverse) * vectors).sum(1)
        most, least = variances.argmax(), np.where(weights > 0, variances, np.inf).argmin()
        excess, shortfall = variances[most] - dimension, dimension - variances[least]
        least_error = min(least_error, max(excess, shortfall))
        if least_error <= _TOLERANCE * dimension:
            break
        if iteration % _WINDOW == 0 and _may_give_up.get():
            errors.append(least_error / dimension)
            if excess < _ROUGH_TOLERANCE * dimension and _should_give_up(errors, vectors.size):
                break
        arm = most if excess > shortfall else least
        variance = max(variances[arm], np.finfo(float).eps)
        step = max((variance - dimension) / ((dimension - 1) * variance), -weights[arm])
        direction = inverse @ vectors[arm]
        factor = step / (1 + step * variance)
        weights[arm] += step
        weights /= 1 + step
        inverse = (1 + step) * (inverse - factor * np.outer(direction, direction))
        variances = (1 + step) * (variances - factor * (vectors @ direction) ** 2)

    certificate = largest_variance(vectors, weights) / dimension
    if not certificate <= 1 + _ROUGH_TOLERANCE:
        raise ValueError(
            f"no optimal design was found for these features (largest variance {certificate:g} "
            "times the optimum); pass a distribution as exploration="
        )
    return weights / weights.sum()


def _should_give_up(errors: list[float], entries: int) -> bool:
    """Whether more steps are not worth their time, given the least error after each window.

    Rounded unit vectors have many designs that are optimal but for that rounding, and the steps
    only creep among them. So a small error is accepted once a window takes under 5% off it.

    With many `entries` in the features the steps are costly. A larger error is then accepted too,
    if at the pace of its second half the search would run out of steps before it converged.
    """
    windows = len(errors) - 1
    if windows and 0.95 * errors[-2] < errors[-1] <= _STALLED_TOLERANCE:
        return True
    if entries < _COSTLY_ENTRIES or windows < _WINDOWS_BEFORE_JUDGING:
        return False
    half = windows // 2
    pace = (errors[-1] / errors[-1 - half]) ** (1 / half)
    return errors[-1] * pace ** (_MAX_ITERATIONS // _WINDOW - windows) > _TOLERANCE


def with_intercept(vectors: np.ndarray) -> np.ndarray:
    """Prepend a column of ones, which turns a design for second moments into one for covariance."""
    return np.column_stack([np.ones(len(vectors)), vectors])


def largest_variance(vectors: np.ndarray, weights: np.ndarray) -> float:
    """max_a x_a' M(weights)^-1 x_a; infinite if the weighted rows do not span."""
    _, singular, directions = np.linalg.svd(vectors * np.sqrt(weights)[:, None], False)
    if singular[-1] <= 1e-7 * singular[0]:
        return np.inf
    return float(((vectors @ directions.T / singular) ** 2).sum(1).max())


def _rounding(features: np.ndarray) -> float:
    """The relative error of the entries: float32's, if they look rounded to it.

    It reads the values and not the dtype, because a policy stores all features as float64.
    """
    mantissas = np.frexp(features)[0]
    fits_float32 = (mantissas.astype(np.float32) == mantissas).all()
    is_exact = (features == np.round(features)).all() or (mantissas * 2**12 % 1 == 0).all()
    return float(np.finfo(np.float32 if fits_float32 and not is_exact else np.float64).eps)
