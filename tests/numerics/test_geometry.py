"""Designs and whitening, against published answers and direct linear algebra."""

import tracemalloc

import jax
import numpy as np
import pytest

from jaxbandit.numerics import design
from jaxbandit.numerics.pairwise import absolute_moments
from jaxbandit.numerics.whitening import centre, products_with, whiten

# The test case of MinimumVolumeEllipsoids.jl.
POINTS = np.array([[-1.0, 1.0], [-1.0, -1.0], [1.0, -1.0], [2.0, 2.0]])


def test_designs_match_the_published_case():
    weights = design.g_optimal_design(POINTS)
    np.testing.assert_allclose((POINTS.T * weights) @ POINTS, [[2.5, 1.5], [1.5, 2.5]], rtol=1e-7)
    lifted = design.g_optimal_design(design.with_intercept(POINTS))
    np.testing.assert_allclose(lifted, np.array([9, 4, 9, 10]) / 32, rtol=1e-7)


@pytest.mark.parametrize(("num_arms", "dimension"), [(5, 1), (3, 3), (50, 5), (300, 20)])
def test_designs_hold_the_kiefer_wolfowitz_certificate(num_arms, dimension):
    x = np.random.default_rng(num_arms).standard_t(3, (num_arms, dimension))
    weights = design.g_optimal_design(x)
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    variances = (x * np.linalg.solve((x.T * weights) @ x, x.T).T).sum(1)
    assert variances.max() == pytest.approx(dimension, rel=1e-7)


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize(("num_arms", "dimension"), [(50, 2), (20, 3), (200, 5)])
def test_the_design_of_rounded_unit_vectors_stops_early(num_arms, dimension, affine, monkeypatch):
    x = np.random.default_rng(1).normal(size=(num_arms, dimension))
    x = (x / np.linalg.norm(x, axis=1, keepdims=True)).astype(np.float32)
    weights = design.optimal_design(x, affine=affine)
    # A search that went on past this many steps would have moved the weights.
    monkeypatch.setattr(design, "_MAX_ITERATIONS", 5000)
    np.testing.assert_array_equal(design.optimal_design(x, affine=affine), weights)
    x = np.column_stack([np.ones(num_arms), x]) if affine else x.astype(float)
    variances = (x * np.linalg.solve((x.T * weights) @ x, x.T).T).sum(1)
    assert variances.max() == pytest.approx(x.shape[1], rel=1e-6)


def test_a_costly_search_gives_up_only_if_it_would_not_converge(monkeypatch):
    grid = np.cos(np.arange(6) * np.linspace(0, np.pi, 1000)[:, None])
    slow = np.random.default_rng(0).normal(size=(150, 20))
    slow /= np.linalg.norm(slow, axis=1, keepdims=True)
    monkeypatch.setattr(design, "_MAX_ITERATIONS", 20_000)
    converged, unhurried = design.g_optimal_design(slow), design.g_optimal_design(grid)
    assert design.largest_variance(slow, converged) == pytest.approx(20, rel=1e-8)
    monkeypatch.setattr(design, "_COSTLY_ENTRIES", 0)
    monkeypatch.setattr(design, "_WINDOWS_BEFORE_JUDGING", 4)
    np.testing.assert_array_equal(design.g_optimal_design(slow), converged)
    # On a fine grid the steps creep between neighbours.
    rough = design.largest_variance(grid, design.g_optimal_design(grid))
    assert design.largest_variance(grid, unhurried) < rough < 6.006


def test_a_design_for_many_arms_takes_memory_in_proportion_to_the_features():
    x = np.random.default_rng(0).normal(size=(20_000, 3))
    tracemalloc.start()
    weights = design.optimal_design(x, affine=True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 20 * x.nbytes
    assert design.largest_variance(design.with_intercept(x), weights) == pytest.approx(4)


@jax.jit
def centred_products(vectors, p, arm, order):
    whitened = whiten(centre(vectors, p), p)
    return products_with(whitened, arm), absolute_moments(whitened, p, order)


def direct_products(x, p):
    centred = x - p @ x
    return centred @ np.linalg.solve((centred.T * p) @ centred, centred.T)


@pytest.mark.parametrize(
    ("num_arms", "dimension"), [(2, 1), (9, 4), (21, 2), (40, 3), (150, 19), (470, 3)]
)
def test_whitening_gives_the_products_with_the_inverse_covariance(num_arms, dimension, float64):
    random = np.random.default_rng(dimension)
    x, p = random.normal(size=(num_arms, dimension)), random.dirichlet(np.ones(num_arms), 3)
    arms = np.array([0, 1, num_arms - 1])
    for order in (1.3, 2.0):
        for weights, arm in zip(p, arms, strict=True):
            products, moments = centred_products(x.T, weights, arm, order)
            expected = direct_products(x, weights)
            np.testing.assert_allclose(products, expected[arm], rtol=1e-8)
            np.testing.assert_allclose(moments, abs(expected) ** order @ weights, 1e-8)


def test_whitening_holds_in_float32_when_the_weights_concentrate():
    x = np.random.default_rng(0).normal(size=(9, 4)).astype(np.float32).astype(float)
    p = np.array([1 - 8e-7, *[1e-7] * 8])
    products, moments = centred_products(x.T, p, 0, 1.5)
    expected = direct_products(x, p)
    np.testing.assert_allclose(products, expected[0], rtol=1e-3)
    np.testing.assert_allclose(moments, abs(expected) ** 1.5 @ p, rtol=1e-3)
