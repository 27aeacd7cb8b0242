"""Contexts and sleeping arms, in every place that a policy or an environment goes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.environments import ChangingArms, Sleeping
from jaxbandit.simulation.machine import Machine
from tests.game.toys import Coin, variant

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(40, 2))
TABLE = X @ RANDOM.normal(size=(2, 3))
EVERY = {"arms": True, "losses": True, "probabilities": True, "contexts": True}


class Descent(jb.ContextualPolicy):
    """A linear model for each arm, fitted by weighted gradient steps."""

    rate: float = 0.1
    num_arms = 3

    def init(self):
        return jnp.zeros((3, 2))

    def probabilities(self, state, context):
        return jax.nn.softmax(-state @ context.shared)

    def update(self, state, arm, loss, context, probability=None):
        if probability is None:
            probability = self.probabilities(state, context)[arm]
        error = (state[arm] @ context.shared - loss) / (0.5 + probability)
        return state.at[arm].add(-self.rate * error * context.shared), {}


def transcribed(recorded, delay):
    """Descent's distributions and its regret on TABLE, from one run's contexts and arms."""
    weights, waiting, played, regret = np.zeros((3, 2)), [], [], 0
    for x, awake, arm in zip(*(recorded[name] for name in NAMES), strict=True):
        means = TABLE[np.abs(X - x).sum(1).argmin()]
        p = np.exp(-weights @ x) * awake
        played.append(p := p / p.sum())
        regret += p @ means - means[awake].min()
        waiting.append((x, arm, means[arm], p[arm]))
        if len(waiting) > delay:
            x, arm, loss, probability = waiting.pop(0)
            weights[arm] -= 0.1 * x * (weights[arm] @ x - loss) / (0.5 + probability)
    return played, regret


NAMES = "context.shared", "context.available", "arms"


@pytest.mark.parametrize(("form", "delay"), [("fast", 0), ("fast", 3), ("plain", 3), ("gpu", 3)])
def test_a_contextual_policy_among_sleeping_arms_follows_a_transcription(
    form, delay, monkeypatch, tmp_path
):
    if form == "gpu":
        monkeypatch.setattr(Machine, "of", lambda _: Machine((jax.devices()[0],), 1, False))
    env = Sleeping(jb.Bootstrap(TABLE, contexts=X), awake=0.6)
    options = {"record": jb.Record(range(1, 31), **EVERY), "delay": delay, "checkpoint": tmp_path}
    options["engine"] = "plain" if form == "plain" else "fast"
    result = jb.simulate(jb.stack([Descent(), Descent(0.2)]), env, 30, 2, **options)
    assert result.comparator == "round"
    recorded = {name: values[0, 1] for name, values in result.recorded.items()}
    played, regret = transcribed(recorded, delay)
    np.testing.assert_allclose(recorded["probabilities"], played, 1e-4)
    assert result.regret[0, 1, -1] == pytest.approx(regret, 1e-4)
    assert recorded["context.available"][range(30), recorded["arms"]].all()
    # Both policies saw the same contexts, and the finished checkpoint holds the waiting ones.
    np.testing.assert_array_equal(*result.recorded["context.shared"])
    again = jb.simulate(jb.stack([Descent(), Descent(0.2)]), env, 30, 2, **options)
    np.testing.assert_array_equal(again.regret, result.regret)


def test_an_ordinary_policy_is_renormalised_and_told_its_real_probability():
    class Leaning(Coin):
        num_arms = 3

        def probabilities(self, state):
            return jnp.array([0.5, 0.3, 0.2])

        def update(self, state, arm, loss, probability=None):
            return state, {"told": probability}

    noisy = jb.Stochastic([0.0, 0.0, 0.0], jb.Gaussian())
    record = jb.Record(range(1, 401), info="told", **EVERY)
    kept = jb.simulate(Leaning(), Sleeping(noisy, [0.9, 0.5, 0.1]), 400, 8, record=record).recorded
    awake = kept["context.available"]
    expected = awake * np.array([0.5, 0.3, 0.2])
    expected /= expected.sum(-1, keepdims=True)
    np.testing.assert_allclose(kept["probabilities"], expected, 1e-6)
    told = np.take_along_axis(expected, kept["arms"][..., None], -1)[..., 0]
    np.testing.assert_allclose(kept["told"], told, 1e-6)
    # All three sleep in 4.5% of rounds, and then mostly the first is woken.
    np.testing.assert_allclose(awake.mean((0, 1)), [0.94, 0.5, 0.1], atol=0.03)
    # Contexts have a stream of their own, so the noise is what it is without them.
    bare = jb.simulate(Leaning(), noisy, 400, 8, record=jb.Record(range(1, 401), losses=True))
    np.testing.assert_array_equal(bare.recorded["losses"], kept["losses"])


class Stubborn(Descent):
    def select(self, state, key, context):
        return 0


def test_a_sleeping_arm_that_is_played_fails_the_run():
    env = Sleeping(jb.Replay(TABLE, contexts=X), 0.5)
    with pytest.raises(jb.SimulationError, match="a sleeping arm played") as caught:
        jb.simulate(Stubborn(), env, 40, 4, record=jb.Record(range(1, 41), contexts=True))
    result = caught.value.result
    first_asleep = (~result.recorded["context.available"][..., 0]).argmax(1) + 1
    np.testing.assert_array_equal(result.failed_at, first_asleep)
    np.testing.assert_allclose(result.recorded["context.shared"][0], X, 1e-6)


def test_a_policy_that_cannot_heed_sleeping_arms_is_refused_in_words():
    policy = variant(select=lambda _, state, key: 0)()
    with pytest.raises(ValueError, match="Mine cannot play among sleeping arms"):
        jb.simulate(policy, Sleeping(jb.Stochastic([0.0, 1.0])), 5)


def test_changing_arms_are_unit_vectors_with_linear_means_and_fixed_features_are_warned_of():
    env, record = ChangingArms(3, [0.3, -0.4]), jb.Record(range(1, 201), **EVERY)
    with pytest.warns(UserWarning, match="OFUL was built on fixed features"):
        result = jb.simulate(jb.baselines.OFUL(X[:3]), env, 200, record=record)
    features, arms = (result.recorded[name][0] for name in ("context.features", "arms"))
    np.testing.assert_allclose(np.linalg.norm(features, axis=-1), 1, 1e-6)
    assert np.abs(features.mean((0, 1))).max() < 0.1
    means = features @ [0.3, -0.4]
    np.testing.assert_allclose(result.recorded["losses"][0], means[range(200), arms], atol=1e-6)
    assert result.regret[0, -1] == pytest.approx(
        (means[range(200), arms] - means.min(1)).sum(), 1e-5
    )


def test_with_context_plays_as_if_the_environment_showed_it():
    x, means = np.array([1.0, -0.5]), np.array([0.3, 0.0, 0.6])
    fixed = jb.with_context(Descent(), jb.Context(shared=x))
    shown = jb.Replay(np.tile(means, (50, 1)), contexts=np.tile(x, (50, 1)))
    plays = jb.simulate(fixed, jb.Stochastic(means), 50, 2), jb.simulate(Descent(), shown, 50, 2)
    np.testing.assert_allclose(plays[0].regret, plays[1].regret, 1e-5)


def test_the_checks_take_contexts():
    jb.testing.check_environment(Sleeping(ChangingArms(3, [1.0], jb.Gaussian())), rounds=4)
    context = jb.Context(shared=[0.0, 0.0], available=[True] * 3)
    jb.testing.check_policy(Descent(), context=context)
    with pytest.raises(AssertionError, match="Stubborn.select played arm 0 .* not available"):
        jb.testing.check_policy(Stubborn(), context=context)
    with pytest.raises(AssertionError, match="pass an example"):
        jb.testing.check_policy(Descent())


@pytest.mark.parametrize(
    ("context", "fault"),
    [
        ([1.0], "must be a jb.Context"),
        (jb.Context(features=np.ones((2, 4))), r"features must have shape \[K, d\] with K = 3"),
        (jb.Context(available=[0, 1, 2]), "True or False"),
        (jb.Context(available=[False] * 3), "no arm is available"),
        (jb.Context(shared=[np.nan]), "finite"),
    ],
)
def test_a_bad_context_is_named(context, fault):
    with pytest.raises(ValueError, match=fault):
        jb.with_context(Descent(), context)


def test_bad_environments_are_refused():
    with pytest.raises(ValueError, match="the table has 40 rows"):
        jb.Bootstrap(TABLE, contexts=X[1:])
    with pytest.raises(ValueError, match="awake must be"):
        Sleeping(jb.Stochastic([0.0, 1.0]), 0)
    with pytest.raises(ValueError, match="cannot have contexts"):
        jb.environments.Corrupted(jb.Bootstrap(TABLE, contexts=X), 1.0)
