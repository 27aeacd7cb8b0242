"""The three facts about the leader's bound that the proof uses (docs/many-arms.md)."""

import jax
import numpy as np
import pytest

from jaxbandit.numerics.leader import leader_moments
from jaxbandit.numerics.whitening import centre, whiten

SHAPES = [(2, 1), (5, 4), (30, 3)]


@jax.jit
@jax.vmap
def bounds(x, p, order):
    return leader_moments(whiten(centre(x.T, p), p), p, order)


def products(x, p):
    """c_ab for a batch of instances, by a solve with the covariance."""
    centred = x - p[:, None] @ x
    return centred @ np.linalg.solve((centred.mT * p[:, None]) @ centred, centred.mT)


def printed_bound(c, p, order):
    leader = p.argmax()
    others = np.delete(np.arange(len(p)), leader)
    of_others = p[others].sum() ** (1 - order / 2) * (c[:, others] ** 2 @ p[others]) ** (order / 2)
    return p[leader] * abs(c[:, leader]) ** order + of_others


def random_cases(num_arms, dimension, count=2000):
    """From nearly uniform weights to a leader with all but 1e-6, and with far outlying arms."""
    random = np.random.default_rng(num_arms)
    x = random.standard_t(2, (count, num_arms, dimension))
    p = random.gamma(random.choice([0.3, 1, 30], (count, 1)), size=(count, num_arms)) + 1e-3
    p[:, 0] *= 10 ** random.uniform(-3, 5, count).clip(0)
    orders = random.uniform(0.9, 2.1, count).clip(1.001, 2)
    return x, random.permuted(p / p.sum(1, keepdims=True), axis=1), orders


@pytest.mark.parametrize(("num_arms", "dimension"), SHAPES)
def test_the_three_facts(num_arms, dimension, float64):
    x, p, orders = random_cases(num_arms, dimension)
    c, bound, slack = products(x, p), np.asarray(bounds(x, p, orders)), 1 + 1e-6
    pairs = np.einsum("nab,nb->na", abs(c) ** orders[:, None, None], p)
    assert (pairs <= bound * slack).all()
    assert (bound <= np.einsum("naa->na", c) ** (orders[:, None] / 2) * slack).all()
    limit = (3 + dimension ** (orders / 2)) * (1 - p.max(1)) ** (2 - orders)
    assert ((p * bound).sum(1) <= limit * slack).all()
    # At order 2, or with one arm beside the leader, Jensen's inequality gives nothing away.
    is_exact = (orders == 2) | (num_arms == 2)
    np.testing.assert_allclose(bound[is_exact], pairs[is_exact], rtol=1e-6)
    np.testing.assert_allclose(bound, list(map(printed_bound, c, p, orders)), rtol=1e-6)


@pytest.mark.parametrize("rest", [1e-3, 1e-8, 1e-25])
def test_float32_holds_when_the_leader_has_nearly_all_the_weight(rest):
    x = np.random.default_rng(0).normal(size=(1, 5, 4))
    x[0, 0] = 0  # so that the solve in `products` holds too
    p = np.array([[1 - rest, *rest * np.array([0.1, 0.2, 0.3, 0.4])]])
    expected = printed_bound(products(x, p)[0], p[0], 1.2)
    np.testing.assert_allclose(bounds(x, p, np.array([1.2]))[0], expected, rtol=1e-4)


def test_float32_holds_when_a_leader_of_little_weight_has_a_dimension_to_itself():
    # Here c_LL - P c_LL^2 is 1 / K of either term, and subtracting them is wrong by 1e-3 of it.
    num_arms, order = 20_000, 1.2
    x = np.random.default_rng(0).normal(size=(num_arms, 3)) * [1, 1, 0]
    x[0, 2] = 1
    p = np.full(num_arms, 1 / (num_arms + 1))
    p[0] *= 2
    centred = x - p @ x
    vectors = np.linalg.solve(np.linalg.cholesky((centred.T * p) @ centred), centred.T)
    with_leader = vectors[:, 0] @ vectors
    other_squares = (vectors**2).sum(0) - p[0] * with_leader**2
    expected = p[0] * abs(with_leader) ** order
    expected += (1 - p[0]) ** (1 - order / 2) * other_squares ** (order / 2)
    found = jax.jit(leader_moments)(vectors.astype(np.float32), p, order)
    np.testing.assert_allclose(found, expected, rtol=2e-5)


def test_a_leader_at_the_mean_gives_finite_values_and_slopes():
    vectors, p = np.array([[0.0, 2**0.5, -(2**0.5)]]), np.array([0.5, 0.25, 0.25])
    total = jax.jit(jax.value_and_grad(lambda *given: leader_moments(*given).sum(), (0, 1, 2)))
    value, slopes = total(vectors, p, 1.5)
    assert value == pytest.approx(2**1.5, rel=1e-5)
    assert all(np.isfinite(slope).all() for slope in slopes)
