"""`update(..., probability=p)`, for losses that come late and in any order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbandit import baselines as b

FEATURES = np.array([[1.0, 0.0], [0.0, 1.0], [-0.6, 0.8]])
MEANS = FEATURES @ [0.03, -0.02]
WHEN_DRAWN = np.array([0.6, 0.1, 0.3])


def cumulative_loss(policy, state):
    return state.cumulative_loss.value


# Each policy, and its sum of estimates up to a shift that is common to the arms.
WEIGHTED = {
    "Exp3": (b.Exp3(3), cumulative_loss),
    "reduced_variance": (
        b.TsallisINF(3, estimator="reduced_variance", learning_rate_scale=0.3),
        cumulative_loss,
    ),
    "HTINF": (b.HTINF(3, 1.5, 1.0), cumulative_loss),
    "AdaTINF": (b.AdaTINF(3, 100), cumulative_loss),
    "UniINF": (b.UniINF(3, 100), cumulative_loss),
    "OMDLBHT": (b.OMDLBHT(3, 1.5, 1.0, 100), lambda _, s: s.inverses.value / s.learning_rate),
    "SAOHT": (b.SAOHT(3, 1.5, 1.0, 100), lambda _, state: state.weighted.value),
    "Exp2": (
        b.Exp2(FEATURES, 100),
        lambda policy, state: state.cumulative_loss.value / policy._rate,
    ),
    "MEDPEVariant": (b.MEDPEVariant(FEATURES, 1.5, 1.0), lambda _, state: state.totals.value),
}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", WEIGHTED)
def test_the_estimate_of_a_late_loss_is_unbiased(name):
    policy, totals = WEIGHTED[name]
    update, state = jax.jit(policy.update), jax.jit(policy.init)()
    for arm in (0, 1, 2, 0):
        state, _ = update(state, arm, np.float64(0.05 * arm), np.float64(1 / 3))
    assert np.abs(np.asarray(policy.probabilities(state)) - WHEN_DRAWN).max() > 0.1
    after = [totals(policy, update(state, arm, MEANS[arm], WHEN_DRAWN[arm])[0]) for arm in range(3)]
    mean = WHEN_DRAWN @ np.array(after) - np.asarray(totals(policy, state))
    np.testing.assert_allclose(np.diff(mean), np.diff(MEANS), rtol=1e-6)


@jax.jit
def play_late(policy, losses, slots):
    """Each choice waits in one of 8 slots, and is observed when a later one takes its place."""

    def one_round(carry, inputs):
        (state, waiting), (row, key, slot) = carry, inputs
        arm = policy.select(state, key)
        due = jax.tree.map(lambda column: column[slot], waiting)
        choice = arm, row[arm], policy.probabilities(state)[arm]
        waiting = jax.tree.map(lambda column, new: column.at[slot].set(new), waiting, choice)
        state = jax.lax.cond(due[2] > 0, lambda: policy.update(state, *due)[0], lambda: state)
        return (state, waiting), arm

    empty = jnp.zeros(8, jnp.int32), jnp.zeros(8), jnp.zeros(8)
    inputs = losses, jax.random.split(jax.random.key(0), len(losses)), slots
    (state, _), arms = jax.lax.scan(one_round, (policy.init(), empty), inputs)
    return state, arms


ROUNDS = 4000
LOSSES = FEATURES @ [0.5, -0.4] + 0.1 * np.random.default_rng(0).standard_t(3, (ROUNDS, 3))
ORDERS = np.arange(ROUNDS) % 8, np.random.default_rng(1).integers(8, size=ROUNDS)


@pytest.mark.parametrize(
    "policy",
    [
        b.AdaRUCB(3, horizon=ROUNDS, radius_scale=0.1),
        b.MENU(FEATURES, 2, 0.3, ROUNDS, block_length=9, radius_scale=0.05),
        b.SupBMM(FEATURES, 2, 0.3, ROUNDS, block_length=9, radius_scale=0.1),
    ],
    ids=lambda policy: type(policy).__name__,
)
def test_play_in_pairs_or_blocks_finds_the_best_arm(policy):
    for slots in ORDERS:
        state, arms = play_late(policy, LOSSES, slots)
        assert policy.is_sound(state)
        assert np.mean(np.asarray(arms)[ROUNDS // 2 :] == 2) > 0.95


def test_sao_ht_counts_each_arm_of_its_opening_once():
    policy, losses = b.SAOHT(3, 2, 100.0, ROUNDS), np.ones((ROUNDS, 3))
    for slots in ORDERS:
        state, arms = jax.device_get(play_late(policy, losses, slots))
        assert not arms[:4].any()
        # Every loss is 1, so each that counts must add 1 / (1/3).
        np.testing.assert_allclose(state.weighted.value, 3 * state.pulls, rtol=1e-5)
        assert state.pulls.sum() == state.round - 1 < ROUNDS - 8 - 3
