"""`jb.forgetful` equals two copies of a policy that are stepped by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from tests.game.test_contexts import TABLE, Descent, X
from tests.game.toys import Coin, variant


class Totals(Coin):
    """Sums its importance-weighted losses, from a first state of integers."""

    def init(self):
        return jnp.array([0, 0])

    def probabilities(self, state):
        return jax.nn.softmax(-0.1 * state.astype(float))

    def update(self, state, arm, loss, probability=None):
        if probability is None:
            probability = self.probabilities(state)[arm]
        return state.astype(float).at[arm].add(loss / probability), {}


@pytest.mark.parametrize("delay", [0, 3])
def test_it_plays_from_the_losses_since_the_handover_before_last(delay):
    record = jb.Record(range(1, 31), arms=True, losses=True, probabilities=True)
    env = jb.Stochastic([0.2, 0.6], jb.Gaussian())
    kept = jb.simulate(jb.forgetful(Totals(), 7), env, 30, record=record, delay=delay).recorded
    arms, losses, p = (kept[name][0] for name in ("arms", "losses", "probabilities"))
    weighted = np.eye(2)[arms] * (losses / p[range(30), arms])[:, None]
    for round in range(30):
        arrived = max(round - delay, 0)
        weights = np.exp(-0.1 * weighted[max(arrived // 7 - 1, 0) * 7 : arrived].sum(0))
        np.testing.assert_allclose(p[round], weights / weights.sum(), 1e-5)


@pytest.mark.parametrize(
    ("policy", "env"),
    [
        (jb.baselines.GaussianThompson(3), jb.Bootstrap(TABLE)),
        (Descent(), jb.environments.Sleeping(jb.Bootstrap(TABLE, contexts=X))),
    ],
    ids=["a sampler", "a contextual policy"],
)
def test_it_plays_as_its_policy_for_two_windows_and_then_otherwise(policy, env):
    bare, forgetful = (
        jb.simulate(each, env, 60, 8, record=jb.Record([20, 60])).regret
        for each in (policy, jb.forgetful(policy, 10))
    )
    np.testing.assert_allclose(forgetful[:, 0], bare[:, 0], 1e-5)
    assert not np.allclose(forgetful[:, 1], bare[:, 1], 1e-3)


def test_a_spoilt_copy_stays_a_failure_after_it_is_dropped():
    policy = jb.forgetful(variant(update=lambda _, s, arm, loss: (s + loss, {}))(), 1)
    state, update = policy.init(), jax.jit(policy.update)
    for loss in (np.nan, 0.0, 0.0, 0.0):
        state, _ = update(state, 0, loss)
    assert np.isfinite(state.older).all()
    assert not policy.is_sound(state)


def test_a_policy_needs_a_horizon_of_two_windows_only():
    jb.forgetful(jb.baselines.Exp3(2, horizon=20), 10).check_horizon(10**6)
    with pytest.raises(ValueError, match="horizon"):
        jb.forgetful(jb.baselines.Exp3(2, horizon=20), 11).check_horizon(10**6)
    with pytest.raises(ValueError, match="window"):
        jb.forgetful(Coin(), 0)
