import numpy as np
import pytest
import scipy.stats

from jaxbandit.analysis.weighted import weighted_mean

# Each has mean 0.
NOISES = {
    "normal": lambda rng, rows: rng.normal(size=rows),
    "exponential": lambda rng, rows: rng.exponential(size=rows) - 1,
    "student 1.7": lambda rng, rows: rng.standard_t(1.7, rows),
    "pareto 2.2": lambda rng, rows: rng.pareto(2.2, rows) - 1 / 1.2,
    "pareto 1.6": lambda rng, rows: rng.pareto(1.6, rows) - 1 / 0.6,
    "rare jumps": lambda rng, rows: (rng.random(rows) < 0.05) - 0.05,
}


def weighted_by(weights):
    return lambda rng, noise: (noise(rng, 400), weights(rng))


def logged_by_context(rng, noise):
    """The arm is seldom chosen where its losses are low, so the plain mean is far too high."""
    context = rng.random(1500)
    propensities = 0.01 + 0.7 * context**2
    seen = rng.random(1500) < propensities
    return (noise(rng, 1500) + context - 0.5)[seen], 1 / propensities[seen]


LOGS = {
    "equal weights": weighted_by(lambda rng: np.ones(400)),
    "one heavy row": weighted_by(lambda rng: np.r_[1e6, np.ones(399)]),
    "three heavy rows": weighted_by(lambda rng: np.r_[[5e3] * 3, np.ones(397)]),
    "heavy-tailed weights": weighted_by(lambda rng: 1 + rng.pareto(1.1, 400)),
    "by context": logged_by_context,
}


def coverage(noise, log, logs=1000, level=0.95):
    rng = np.random.default_rng(7)
    found = (weighted_mean(*LOGS[log](rng, NOISES[noise]), level) for _ in range(logs))
    return np.mean([each.low <= 0 <= each.high for each in found])


@pytest.mark.parametrize("log", LOGS)
@pytest.mark.parametrize("noise", NOISES)
def test_the_interval_covers_the_mean(noise, log):
    assert coverage(noise, log) >= (0.89 if noise == "pareto 1.6" else 0.93)


@pytest.mark.parametrize("level", [0.8, 0.95])
@pytest.mark.parametrize("log", ["equal weights", "one heavy row"])
def test_it_is_no_wider_than_normal_losses_need(log, level):
    assert coverage("normal", log, level=level) == pytest.approx(level, abs=0.025)


def test_equal_weights_and_symmetric_losses_give_students_interval():
    losses = np.array([1.0, 2, 4, 6, 7])
    ends = scipy.stats.ttest_1samp(losses, 0).confidence_interval()
    assert weighted_mean(losses, np.full(5, 3.0)) == pytest.approx((4, *ends, 5))


@pytest.mark.parametrize("unit", [1e-140, -1.0, 1e140])
def test_units_change_nothing_else(unit):
    rng = np.random.default_rng(0)
    losses, weights = rng.pareto(2, (2, 50))
    plain, scaled = weighted_mean(losses, weights), weighted_mean(unit * losses, 1e300 * weights)
    np.testing.assert_allclose(sorted(np.divide(scaled[:3], unit)), sorted(plain[:3]))
    assert scaled.effective_rows == pytest.approx(weights.sum() ** 2 / (weights @ weights))


@pytest.mark.parametrize("weight", [0, 1e-12])
def test_rows_of_no_weight_do_not_count(weight):
    losses = np.random.default_rng(0).normal(size=300)
    padded = weighted_mean(np.r_[losses, losses + 50], np.repeat([1, weight], 300))
    assert padded == pytest.approx(weighted_mean(losses, np.ones(300)), abs=1e-6)


def test_no_clicks_give_the_exact_binomial_interval():
    exact = scipy.stats.binomtest(0, 10).proportion_ci()
    assert weighted_mean(np.zeros(10), np.ones(10), span=(0, 1)) == pytest.approx((0, *exact, 10))


@pytest.mark.parametrize("sign", [1, -1])
def test_clicks_give_the_exact_binomial_interval(sign):
    exact = scipy.stats.binomtest(3, 112).proportion_ci()
    _, low, high, _ = weighted_mean(sign * (np.arange(112) < 3), np.full(112, 7))
    assert sorted([sign * low, sign * high]) == pytest.approx(exact)


@pytest.mark.parametrize("log", [name for name in LOGS if name != "by context"])
@pytest.mark.parametrize("rate", [0.01, 0.15])
def test_the_interval_covers_a_rate_of_clicks(rate, log):
    rng = np.random.default_rng(8)
    logs = (LOGS[log](rng, lambda rng, rows: rng.random(rows) < rate) for _ in range(500))
    found = [weighted_mean(*each, span=(0, 1)) for each in logs]
    assert np.mean([-1e-9 <= each.low <= rate <= each.high <= 1 + 1e-9 for each in found]) >= 0.93


def test_too_little_gives_no_interval():
    for losses, weights in [([2.0], [1]), ([2.0, 2.0], [1, 3]), ([2.0, 5.0], [1, 0])]:
        np.testing.assert_equal(weighted_mean(losses, weights)[:3], (2, np.nan, np.nan))
    np.testing.assert_equal(tuple(weighted_mean([1.0], [0])), (np.nan, np.nan, np.nan, 0))


@pytest.mark.parametrize("weights", [[1], [1, -1], [1, np.inf]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match="weight"):
        weighted_mean([1.0, 2.0], weights)
