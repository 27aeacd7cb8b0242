import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure

import jaxbandit as jb
from jaxbandit.analysis.search import minimise


class Dial(jb.Policy):
    """Plays the worse arm least when `dial` is 30, and fails above 500."""

    dial: float = 1.0
    epsilon: float = 2.0
    sigma: float = 1.0
    num_arms = 2

    def init(self):
        return ()

    def probabilities(self, state):
        worse = 1 - 0.98 / (1 + jnp.log(self.dial / 30) ** 2 / 20)
        return jnp.where(self.dial > 500, jnp.nan, jnp.array([1 - worse, worse]))

    def update(self, state, arm, loss):
        return state, ()


def test_the_search_leaves_a_plateau_and_descends_through_noise():
    def score(points, evaluation):
        shared = np.random.default_rng(evaluation).normal()
        return np.minimum(((points - [3, -2]) ** 2).sum(1), 9) + shared

    limits = np.full(2, -6.0), np.full(2, 6.0)
    found = minimise(
        score, np.full(2, -6.0), limits, steps=25, population=16, optimizer=None, seed=0
    )
    np.testing.assert_allclose(found, [3, -2], atol=0.2)


def test_before_is_the_policy_as_given_even_outside_the_range():
    envs = [jb.Stochastic([0.0, gap]) for gap in (0.1, 0.5)]
    tuning = jb.tune(Dial(30.0), envs, horizon=10, knobs={"dial": (1, 2)}, steps=0)
    np.testing.assert_allclose(tuning.before.mean()[:, -1], [0.02, 0.1], rtol=1e-4)
    assert tuning.gain < 1


def test_tune_finds_a_known_optimum_and_reports_on_fresh_seeds():
    envs = [jb.Stochastic([0.0, gap]) for gap in (0.1, 0.5)]
    tuning = jb.tune(
        Dial(), envs, horizon=10, knobs={"dial": (1e-3, 1e3)}, optimizer=optax.sgd(0.1)
    )
    assert tuning.knobs["dial"] == pytest.approx(30, rel=0.1)
    assert tuning.gain == pytest.approx((1 - 0.98 / (1 + np.log(30) ** 2 / 20)) / 0.02, rel=0.05)
    assert tuning.after.config["seed"] == tuning.before.config["seed"] != 0
    assert "dial=" in repr(tuning)


def test_tune_improves_a_real_policy_with_its_own_knobs():
    env = jb.Stochastic([0.0, 0.5], jb.SymmetricPareto(1.8, 0.2))
    tuning = jb.tune(jb.BonusINF(2, 1.5, 1.0), env, horizon=2000, steps=4, runs=4)
    assert set(tuning.knobs) == {"learning_rate_scale", "threshold_scale", "bonus_scale"}
    assert tuning.gain > 3


def test_the_worst_case_stops_at_the_moment_bound():
    def family(gap):
        return jb.Stochastic([0.0, gap])

    worst = jb.worst_case(Dial(sigma=4.0), family, {"gap": (0.01, 100.0)}, horizon=10)
    assert 1.95 < worst.numbers["gap"] <= 2
    with pytest.raises(ValueError, match="raise sigma"):
        jb.worst_case(Dial(), family, {"gap": (5.0, 9.0)}, horizon=10)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"knobs": {"dail": (1, 2)}}, "no knob 'dail'"),
        ({"knobs": {"dial": (2, 1)}}, "low, high"),
        ({"knobs": None}, "knobs must be"),
        ({"population": 5}, "even"),
    ],
)
def test_a_bad_search_is_named(changes, cause):
    with pytest.raises(ValueError, match=cause):
        jb.tune(
            Dial(), jb.Stochastic([0, 1]), **{"horizon": 10, "knobs": {"dial": (1, 2)}} | changes
        )


def test_rates_against_values_worked_by_hand():
    bounds, e = jb.bounds, np.e
    assert bounds.multi_armed_worst_case(1000, 8, 1.5, 27.0) == pytest.approx(9 * 2 * 100)
    assert bounds.multi_armed_stochastic(e, [0, 0.5, 1], 1.5, 2.0) == pytest.approx(16 + 4)
    assert bounds.multi_armed_stochastic(e, [0, 0.25], 2, 1, corruption=9) == pytest.approx(4 + 6)
    assert bounds.linear_upper(1000, 5, 4, 1.5, 1) == pytest.approx(2 * np.log(5) ** (1 / 3) * 100)
    assert bounds.linear_lower(1000, 5, 8, 1.5, 1) == pytest.approx(2 * np.log(5) ** (1 / 3) * 100)
    assert bounds.linear_stochastic(e, [0, 0.5, 1], 4, 1.5, 1) == pytest.approx(
        8 * 4 * np.log(3) * 2
    )
    with pytest.raises(ValueError, match="one best arm"):
        bounds.multi_armed_stochastic(10, [0, 0, 1], 1.5, 1)


def test_an_overlay_says_that_it_has_no_constant():
    ax = Figure().subplots()
    jb.bounds.overlay(ax, [1, 4], [1, 2], ending_at=10, label="root T")
    assert ax.lines[0].get_ydata().tolist() == [5, 10]
    assert "no constant" in ax.lines[0].get_label()


class Steps(jb.Policy):
    """Plays the worse arm least when `size` is 3 and `count` is 7."""

    size: int = jb.static(default=2)
    count: int = 1
    mode: str = jb.static(default="usual")
    num_arms = 2

    def init(self):
        return jnp.zeros(self.size)

    def probabilities(self, state):
        worse = 0.1 + 0.2 * abs(len(state) - 3) + 0.05 * jnp.abs(self.count - 7).astype(float)
        return jnp.array([1 - worse, worse])

    def update(self, state, arm, loss):
        return state, ()


BRIEFLY = {"horizon": 10, "runs": 1, "steps": 2, "population": 8}


@pytest.mark.parametrize(
    ("policy", "knobs", "best"),
    [
        (Steps(), {"count": (0.5, 7.9)}, {"count": 7}),
        (Steps(), {"size": (2, 3)}, {"size": 3}),
        (lambda env, width: Steps(width), {"width": (2, 3)}, {"width": 3}),
    ],
)
def test_an_integer_field_is_tuned_over_whole_numbers(policy, knobs, best):
    tuning = jb.tune(policy, jb.Stochastic([0.0, 1.0]), knobs=knobs, **BRIEFLY)
    assert tuning.knobs == best
    assert {type(value) for value in tuning.knobs.values()} == {int}
    assert "against each run's best arm" in repr(tuning)


@pytest.mark.parametrize("knobs", [{"mode": (1, 2)}, {"size": (2.2, 2.8)}])
def test_a_field_that_cannot_be_tuned_is_refused_by_name(knobs):
    with pytest.raises(ValueError, match=next(iter(knobs))):
        jb.tune(Steps(), jb.Stochastic([0.0, 1.0]), knobs=knobs, **BRIEFLY)


def test_the_knobs_of_a_contextual_policy_are_reached_through_its_wrappers():
    features = np.array([[1.0, 0.0], [0.0, 1.0], [0.6, 0.8]])
    cautious = jb.baselines.LinUCB(3, feature_dimension=2, alpha=100.0)
    policy = jb.with_context(jb.forgetful(cautious, 1000), jb.Context(features=features))
    env = jb.Stochastic(features @ [0.5, -0.5], jb.Gaussian(0.1))
    tuned = jb.tune(policy, env, horizon=200, runs=2, steps=1, population=4)
    assert tuned.knobs["alpha"] < 10
    assert tuned.gain > 3
