"""Each rule in plain NumPy, with its whole history and explicit inverses.

A function plays a table of losses [rounds, K]. It yields (arm, estimates after the round), and
counts in `seen` the branches that it takes.
"""

import itertools
import math

import numpy as np
import scipy.linalg
import scipy.optimize


def first_least(values):
    return int(np.argmax(values <= values.min() + 1e-13 * abs(values.min())))


def deviations(x, matrix):
    return np.sqrt(((x @ np.linalg.inv(matrix)) * x).sum(1))


def optimistic(x, theta, matrix, beta):
    return first_least(x @ theta - beta * deviations(x, matrix))


def project(point, matrix, radius):
    if np.linalg.norm(point) <= radius:
        return point

    def solution(rho):
        return np.linalg.solve(matrix + rho * np.eye(len(point)), matrix @ point)

    high = 2 * np.trace(matrix) * np.linalg.norm(point) / radius
    return solution(
        scipy.optimize.brentq(lambda r: np.linalg.norm(solution(r)) - radius, 0, high, xtol=1e-15)
    )


def oful(x, losses, seen, *, noise_level, parameter_bound, ridge, delta, radius_scale):
    d = x.shape[1]
    matrix, b = ridge * np.eye(d), np.zeros(d)
    for row in losses:
        volume = np.linalg.slogdet(matrix / ridge)[1]
        beta = ridge**0.5 * parameter_bound + noise_level * (2 * np.log(1 / delta) + volume) ** 0.5
        arm = optimistic(x, np.linalg.solve(matrix, b), matrix, radius_scale * beta)
        matrix, b = matrix + np.outer(x[arm], x[arm]), b + row[arm] * x[arm]
        yield arm, x @ np.linalg.solve(matrix, b)


def tofu(x, losses, seen, epsilon, sigma, *, parameter_bound, ridge, radius_scale, threshold_scale):
    d, q = x.shape[1], 1 / epsilon - 0.5
    g = np.log(2 * d * len(losses) / 0.05)
    matrix, theta, beta, arms, ys = ridge * np.eye(d), np.zeros(d), parameter_bound, [], []
    dropped = np.zeros((d, 0), bool)
    for t, row in enumerate(losses, 1):
        arm = optimistic(x, theta, matrix, radius_scale * beta)
        arms.append(arm)
        ys.append(row[arm])
        matrix += np.outer(x[arm], x[arm])
        values, vectors = np.linalg.eigh(matrix)
        root = vectors / np.sqrt(values) @ vectors.T
        terms = root @ x[arms].T * ys
        before = dropped
        dropped = np.abs(terms) > threshold_scale * (sigma / g) ** (1 / epsilon) * t**q
        seen["partly truncated"] += (dropped.any(0) & ~dropped.all(0)).any()
        seen["restored"] += (before & ~dropped[:, :-1]).any()
        seen["kept"] += not dropped[:, -1].any()
        theta = root @ np.where(dropped, 0, terms).sum(1)
        beta = 4 * d**0.5 * sigma ** (1 / epsilon) * g ** (1 - 1 / epsilon) * t**q
        beta += ridge**0.5 * parameter_bound
        yield arm, x @ theta


def menu(x, losses, seen, epsilon, sigma, *, parameter_bound, ridge, radius_scale, block_length):
    d, k, c = x.shape[1], block_length, 2 ** (2 - epsilon) * sigma
    matrix, b, theta, beta = ridge * np.eye(d), np.zeros((k, d)), np.zeros(d), parameter_bound
    for n, start in enumerate(range(0, len(losses), k), 1):
        arm = optimistic(x, theta, matrix, radius_scale * beta)
        ys = losses[start : start + k, arm]
        yield from [(arm, x @ theta)] * min(len(ys), k - 1)
        if len(ys) < k:
            seen["leftover"] += 1
            return
        matrix += np.outer(x[arm], x[arm])
        b += np.outer(ys, x[arm])
        fits = np.linalg.solve(matrix, b.T).T
        medians = []
        for j in range(k):
            gaps = np.delete(fits, j, 0) - fits[j]
            medians.append(np.quantile(np.sqrt((gaps @ matrix * gaps).sum(1)), 0.5, method="lower"))
        best = first_least(np.array(medians))
        seen["another fit"] += best > 0
        theta = fits[best]
        beta = (9 * d * c) ** (1 / epsilon) * n ** (
            1 / epsilon - 0.5
        ) + ridge**0.5 * parameter_bound
        beta *= 3
        yield arm, x @ theta


def _levels(x, horizon, seen, histories, estimates, radius):
    active = np.ones(len(x), bool)
    for s in itertools.count(1):
        widths = radius * deviations(x, _gram(x, histories[s - 1]))
        bounds = np.where(active, estimates[s - 1] - widths, np.inf)
        if (widths[active] <= horizon**-0.5).all():
            seen["exploit"] += 1
            return first_least(bounds), None
        if (widths[active] > 2.0**-s).any():
            seen["explore at level 1" if s == 1 else "explore deeper"] += 1
            return first_least(np.where(active, -widths, 0)), s - 1
        kept = bounds <= bounds.min() + 2.0 ** (1 - s)
        seen["eliminate"] += kept.sum() < active.sum()
        active = kept


def _gram(x, history):
    played = x[[arm for arm, _ in history]]
    return np.eye(x.shape[1]) + played.T @ played


def _unit_problem(x, losses, parameter_bound):
    longest, levels = np.linalg.norm(x, axis=1).max(), math.ceil(math.log2(len(losses)) / 2)
    unit = longest * parameter_bound
    return x / longest, losses / unit, unit, [[] for _ in range(levels)], np.zeros((levels, len(x)))


def sup_btc(x, losses, seen, epsilon, sigma, *, parameter_bound, radius_scale):
    x, losses, unit, histories, estimates = _unit_problem(x, losses, parameter_bound)
    horizon, sigma = len(losses), sigma / unit**epsilon
    g = np.log(2 * len(x) * horizon * np.log(horizon) / 0.05)
    for t, row in enumerate(losses, 1):
        alpha = (2 / 3 * g + np.sqrt(2 * g * sigma) + sigma) * t ** (1 / epsilon - 0.5)
        arm, s = _levels(x, horizon, seen, histories, estimates, radius_scale * (alpha + 1))
        if s is not None:
            histories[s].append((arm, row[arm]))
            arms, ys = map(list, zip(*histories[s], strict=True))
            weights = x @ np.linalg.solve(_gram(x, histories[s]), x[arms].T)
            kept = np.abs(weights * ys) <= np.linalg.norm(weights, epsilon, axis=1)[:, None]
            seen["partly truncated"] += (kept.any(0) & ~kept.all(0)).any()
            estimates[s] = (weights * ys * kept).sum(1)
        yield arm, unit * estimates


def sup_bmm(x, losses, seen, epsilon, sigma, *, parameter_bound, radius_scale, block_length):
    x, losses, unit, histories, estimates = _unit_problem(x, losses, parameter_bound)
    horizon, r, c = len(losses), block_length, 2 ** (2 - epsilon) * sigma / unit**epsilon
    for t, start in enumerate(range(0, horizon, r), 1):
        alpha = (12 * c) ** (1 / epsilon) * t ** (1 / epsilon - 0.5)
        arm, s = _levels(x, horizon, seen, histories, estimates, radius_scale * (alpha + 1))
        ys = losses[start : start + r, arm]
        yield from [(arm, unit * estimates)] * min(len(ys), r - 1)
        if len(ys) < r:
            seen["leftover"] += 1
            return
        if s is not None:
            histories[s].append((arm, ys))
            b = sum(np.outer(x[a], y) for a, y in histories[s])
            estimates[s] = np.median(x @ np.linalg.solve(_gram(x, histories[s]), b), axis=1)
        yield arm, unit * estimates


def _largest(seen, **candidates):
    name = max(candidates, key=candidates.get)
    seen[name] += 1
    return candidates[name]


def heavy_oful(
    x, losses, seen, epsilon, sigma, *, parameter_bound, central_moment, radius_scale, ridge
):
    horizon, d, q, bound = len(losses), x.shape[1], 1 / epsilon - 0.5, parameter_bound
    longest, least = np.linalg.norm(x, axis=1).max(), horizon**-0.5
    g = np.log(2 * horizon**2 / 0.05)
    kappa = d * np.log(1 + horizon * longest**2 / (d * ridge * least**2))
    c1 = np.log(3 * horizon) ** (2 * q) / (48 * g ** (2 / epsilon))
    tau0 = np.sqrt(2 * kappa) * np.log(3 * horizon) ** q / g ** (1 / epsilon)
    matrix, theta, history = ridge * np.eye(d), np.zeros(d), []
    for t, row in enumerate(losses, 1):
        beta = 3 * ridge**0.5 * bound + 24 * g * tau0 * (t - 1) ** q
        arm = optimistic(x, theta, matrix, radius_scale * beta)
        u = deviations(x, matrix)[arm]
        s = _largest(
            seen,
            floor=max(central_moment ** (1 / epsilon), least),
            linear=u * np.sqrt(23 * g),
            root=np.sqrt(longest * bound * u) / (2 * c1 * kappa) ** 0.25,
        )
        history.append((*x[arm] / s, row[arm] / s, tau0 * t**q * np.sqrt(1 + (u / s) ** 2) * s / u))
        matrix += np.outer(x[arm], x[arm]) / s**2
        design, (ys, taus) = np.array(history)[:, :d], np.array(history)[:, d:].T
        # Reweighted least squares, which is not how the library solves it.
        for _ in range(200):
            weights = taus / np.maximum(np.abs(ys - design @ theta), taus)
            hessian = ridge * np.eye(d) + design.T * weights @ design
            free = np.linalg.solve(hessian, design.T @ (weights * ys))
            last, theta = theta, project(free, hessian, bound)
            if np.abs(theta - last).max() < 1e-12:
                break
        clipped = np.abs(ys - design @ theta) > taus
        may_clip = np.abs(ys) + bound * np.linalg.norm(design, axis=1) > taus
        seen["clipped"] += clipped.any()
        seen["buffered but not clipped"] += (may_clip & ~clipped).any()
        seen["projected" if np.linalg.norm(free) > bound else "inside"] += 1
        yield arm, x @ theta


def hvt_ucb(
    features,
    losses,
    seen,
    epsilon,
    sigma,
    *,
    parameter_bound,
    central_moment,
    radius_scale,
    awake=None,
):
    """The features are [K, d], or [rounds, K, d] if they change."""
    horizon, d, q, alpha = len(losses), features.shape[-1], 1 / epsilon - 0.5, 4
    longest, least = np.linalg.norm(features, axis=-1).max(), horizon**-0.5
    g = np.log(2 * horizon**2 * 8 * horizon)
    kappa = d * np.log(1 + longest**2 * horizon / (least**2 * d * alpha * d))
    tau0 = np.sqrt(2 * kappa) * np.log(3 * horizon) ** q / g ** (1 / epsilon)
    matrix, theta = d * np.eye(d), np.zeros(d)
    for t, row in enumerate(losses, 1):
        x = features[t - 1] if features.ndim == 3 else features
        beta = 107 * g * tau0 * (t - 1) ** q + np.sqrt(d * (2 + 4 * parameter_bound**2))
        beta *= radius_scale
        offered = np.arange(len(x)) if awake is None else np.flatnonzero(awake[t - 1])
        arm = offered[optimistic(x[offered], theta, matrix, beta)]
        u = deviations(x, matrix)[arm]
        s = _largest(
            seen,
            floor=max(central_moment ** (1 / epsilon), least),
            linear=u * np.sqrt(2 * beta / (tau0 * alpha**0.5 * t**q)),
        )
        w = u / (alpha**0.5 * s)
        tau, z = tau0 * t**q * np.sqrt(1 + w**2) / w, (row[arm] - x[arm] @ theta) / s
        matrix += np.outer(x[arm], x[arm]) / (alpha * s**2)
        free = theta + np.clip(z, -tau, tau) / s * np.linalg.solve(matrix, x[arm])
        seen["clipped"] += abs(z) > tau
        seen["projected" if np.linalg.norm(free) > parameter_bound else "inside"] += 1
        theta = project(free, matrix, parameter_bound)
        yield arm, x @ theta
