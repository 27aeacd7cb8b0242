import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbandit.numerics.arms import largest_and_rest
from jaxbandit.numerics.compensated import CompensatedSum
from jaxbandit.numerics.powers import exp2, log2, moment_power, power, power_near_one
from tests.engine.forms import in_fast_form

in_both_forms = pytest.mark.parametrize("compiled", [jax.jit, in_fast_form], ids=["plain", "fast"])


@in_both_forms
def test_log2_and_exp2_are_within_a_few_units_in_the_last_place(compiled, precision):
    random, limits = np.random.default_rng(0), np.finfo(precision)
    exponents = random.uniform(limits.minexp + 1, limits.maxexp - 1, 20_000)
    x = np.concatenate([2**exponents, 1 + random.normal(0, 1e-3, 1000)]).astype(precision)
    np.testing.assert_allclose(compiled(log2)(x), np.log2(x.astype(float)), rtol=4 * limits.eps)
    y = random.uniform(-4, 4, 20_000).astype(precision)
    np.testing.assert_allclose(compiled(exp2)(y), np.exp2(y.astype(float)), rtol=3 * limits.eps)


@in_both_forms
def test_powers_at_the_edges(compiled, precision):
    bases = np.array([0, 1, np.nan, 2, 2, 2, 0])
    exponents = np.array([1.5, -77, 0.5, np.nan, -5000, 5000, 0])
    expected = [0, 1, np.nan, np.nan, 0, np.inf, 1]
    np.testing.assert_array_equal(compiled(power)(bases, exponents), expected)


@in_both_forms
def test_a_power_near_one_keeps_its_relative_accuracy(compiled, precision):
    random = np.random.default_rng(0)
    change = (random.choice([-1, 1], 5000) * 2 ** random.uniform(-30, -2, 5000)).astype(precision)
    exponent = random.uniform(-1, 1, 5000).astype(precision)
    expected = np.expm1(exponent * np.log1p(change.astype(float)))
    computed = jax.vmap(compiled(power_near_one))(change, exponent)
    np.testing.assert_allclose(computed, expected, rtol=5 * np.finfo(precision).eps)


def test_a_moments_power_is_within_a_few_units_in_the_last_place_at_every_size():
    random = np.random.default_rng(0)
    orders = np.float32([1, 1.5, 2, *random.uniform(1, 2, 200)])[:, None]
    bases = np.float32(2 ** (random.uniform(-124, 127, (len(orders), 2000)) / orders))
    bases[:, :3] = 1, np.nextafter(np.float32(1), 0), 0.5
    computed = jax.vmap(in_fast_form(moment_power))(bases, orders[:, 0])
    np.testing.assert_allclose(computed, np.float64(bases) ** np.float64(orders), rtol=6e-7)


def test_a_moments_power_at_the_edges():
    largest = np.finfo(np.float32).max
    bases, compute = np.float32([0, 1e-44, 1e-37, 1e37, largest]), in_fast_form(moment_power)
    for order in (1.1, 1.5, 2.0):
        np.testing.assert_array_equal(compute(bases, order), [0, 0, 0, np.inf, np.inf])
    for order in (0.9, 2.1, np.nan):
        assert np.isnan(compute(np.float32([0.3, 1, 7]), order)).all()


@pytest.mark.parametrize("function", [power, moment_power])
def test_power_has_its_derivatives(function):
    slopes = jax.jit(jax.grad(function, (0, 1)))(3.0, 1.5)
    np.testing.assert_allclose(slopes, [1.5 * 3**0.5, 3**1.5 * np.log(3)], rtol=1e-5)


@pytest.mark.parametrize("start", [0.0, 2.0**25])
def test_compensation_survives_compilation(start):
    terms = np.random.default_rng(0).uniform(0, 0.01, (3, 400_000)).astype(np.float32).T

    def add(sums, term):
        return (sums[0].add(term), sums[1] + term), None

    first = jnp.full(3, start)
    (compensated, plain), _ = jax.lax.scan(add, (CompensatedSum.of(first), first), terms)
    exact = terms.sum(0, float)
    total = np.float64(compensated.value) - start + np.float64(compensated.error)
    np.testing.assert_allclose(total, exact, rtol=1e-4 if start else 1e-8)
    assert (np.abs(np.float64(plain) - start - exact) > 100 * np.abs(total - exact)).all()


def test_shifting_to_the_minimum_loses_nothing():
    terms = np.random.default_rng(1).normal([0, 0.01, 30], 0.3, (200_000, 3)).astype(np.float32)
    start = CompensatedSum.zeros(3)
    gaps, _ = jax.lax.scan(lambda sums, term: (sums.add(term).less_minimum(), None), start, terms)
    exact, total = terms.sum(0, float), np.float64(gaps.value) + np.float64(gaps.error)
    assert gaps.value.min() == 0
    np.testing.assert_allclose(total - total[0], exact - exact[0], rtol=1e-7)


def test_the_rest_of_a_concentrated_distribution_does_not_cancel():
    p = np.array([[1, 0.5000001, 0.6], [3e-9, 0.5000001, 0.3], [1e-9, 0, 0.1]], np.float32)
    np.testing.assert_allclose(jax.vmap(largest_and_rest, 1)(p)[1], [4e-9, 0.5, 0.4], rtol=1e-6)
