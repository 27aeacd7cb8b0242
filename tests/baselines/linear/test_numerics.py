"""The shared parts, on several runs at once, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from benchmarks import workloads
from jaxbandit.baselines.linear._ellipsoid import Ellipsoid
from jaxbandit.baselines.linear._selection import middle_value, most_central
from jaxbandit.baselines.linear._spectral import step_into_ball, symmetrizer
from tests.baselines.linear import plain

pytestmark = pytest.mark.optimised

RUNS = 12


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("size", [1, 6])
def test_symmetric_root_and_projection(size):
    rng = np.random.default_rng(size)
    roots = rng.normal(size=(RUNS, size, size)) * np.geomspace(1, 1e-2, size)
    roots[0] = np.eye(size)
    points = rng.normal(size=(RUNS, size)) * np.geomspace(0.1, 1e4, RUNS)[:, None]

    @jax.jit
    @jax.vmap
    def both(root, point):
        guess = jnp.eye(size)
        return symmetrizer(root, guess)[0], step_into_ball(point, 1.0, root, guess)[0]

    rotations, steps = jax.device_get(both(roots, points))
    for run, (root, point) in enumerate(zip(roots, points, strict=True)):
        _, singular, axes = np.linalg.svd(root)
        np.testing.assert_allclose(rotations[run] @ root, axes.T * singular @ axes, atol=1e-12)
        expected = plain.project(point, axes.T / singular**2 @ axes, 1.0)
        np.testing.assert_allclose(point + steps[run], expected, atol=1e-8)


@pytest.mark.parametrize("count", [1, 30])
def test_medians_with_ties_and_both_signs(count):
    points = np.random.default_rng(count).integers(-6, 6, (2, count, RUNS)).astype(np.float32)
    points[..., 0] = 0
    median, central = jax.jit(jax.vmap(lambda p: (middle_value(p[0]), most_central(p)), -1))(points)
    np.testing.assert_array_equal(median, np.median(points[0], 0))
    distances = np.sort(((points[:, None] - points[:, :, None]) ** 2).sum(0), 1)
    np.testing.assert_array_equal(central, distances[:, count // 2].argmin(0))


def test_menu_finds_a_central_fit_where_rounding_once_made_it_search_for_ever():
    policy = jb.baselines.MENU(workloads.FEATURES, 1.5, 1.0, horizon=20_000)
    workload = workloads.Workload(policy, workloads.environment(workloads.LINEAR_MEANS), 256)
    assert workload.simulate(policy.block_length + 1).regret[:, -1].mean() > 0


@pytest.mark.parametrize("ridge", [1.0, 1e-4])
def test_a_million_nearly_collinear_samples_in_float32(ridge):
    rng = np.random.default_rng(0)
    features = np.array([[1, 1, 1], [1, 1.001, 1], [0.5, 0.499, 0.5], [1, 1, 1]], np.float32)
    arms = rng.choice(4, 10**6, p=[0.9, 1e-4, 0.05, 0.0499])
    losses = rng.normal(0.5, 1, 10**6).astype(np.float32)

    @jax.jit
    def fit(arms, losses):
        start = Ellipsoid.start(jnp.asarray(features), ridge, fits=1)
        end, _ = jax.lax.scan(
            lambda last, new: (last.add(new[0], losses=new[1][None]), None), start, (arms, losses)
        )
        return end.deviations(), end.predict(end.fits()[:, 0])

    deviations, estimates = fit(arms, losses)
    x = features.astype(float)
    matrix = ridge * np.eye(3) + x.T * np.bincount(arms) @ x
    expected = plain.deviations(x, matrix)
    np.testing.assert_allclose(deviations, expected, rtol=1e-3)
    errors = estimates - x @ np.linalg.solve(matrix, x.T @ np.bincount(arms, losses))
    assert (np.abs(errors) < 0.1 * expected).all()
