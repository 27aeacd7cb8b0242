"""The bounded-loss policies in float32, from a state of ten million rounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbandit import baselines
from jaxbandit.numerics.compensated import CompensatedSum
from tests.baselines.multi_armed.transcriptions import solve

pytestmark = pytest.mark.optimised

AGE, ROUNDS = 10**7, 500
MEANS = np.array([0.3, 0.3, 0.301, 1.0])
LOSSES = np.random.default_rng(0).uniform(0, 1, (ROUNDS, 4))


def go_on(policy, state):
    def one_round(state, inputs):
        row, key = inputs
        arm, p = policy.select(state, key), policy.probabilities(state)
        state, info = policy.update(state, arm, row[arm])
        return state, (arm, p, info, policy.is_sound(state))

    keys = jax.random.split(jax.random.key(0), ROUNDS)
    _, (arms, p, info, sound) = jax.device_get(jax.lax.scan(one_round, state, (LOSSES, keys)))
    assert p.dtype == np.float32
    assert sound.all()
    np.testing.assert_allclose(p.sum(1), 1, atol=1e-5)
    return arms, p, info


def softmax(totals):
    weights = np.exp(totals.min() - totals)
    return weights / weights.sum()


@pytest.mark.parametrize(
    ("policy", "distribution"),
    [
        (baselines.Exp3(4), lambda L, t: softmax(np.sqrt(np.log(4) / (4 * t)) * L)),
        (baselines.TsallisINF(4), lambda L, t: solve(L / np.sqrt(t), 2)),
        (
            baselines.TsallisINF(4, estimator="reduced_variance"),
            lambda L, t: solve(2 * L / np.sqrt(t), 2),
        ),
    ],
    ids=["Exp3", "importance_weighted", "reduced_variance"],
)
def test_probabilities_stay_finite_and_right(policy, distribution):
    gaps = AGE * (MEANS - MEANS.min())
    state = jax.jit(policy._plan)(jnp.int32(AGE), CompensatedSum.of(gaps), 1.0, ())
    _, p, info = go_on(policy, state)
    totals = gaps + info.estimate[:-1].sum(0, np.float64)
    np.testing.assert_allclose(p[-1], distribution(totals, AGE + ROUNDS - 1), rtol=1e-4, atol=1e-30)


def test_ucb1_still_counts_every_loss():
    policy, pulls = baselines.UCB1(4), np.array([AGE - 3000, 1000, 1000, 1000], np.int32)
    totals = np.array([0.75, 1, 1, 1]) * pulls
    state = policy.init()._replace(
        round=jnp.int32(AGE + 1), pulls=pulls, samples=CompensatedSum.of(totals)
    )
    arms, _, info = go_on(policy, state)
    assert not arms.any()
    # A plain float32 sum of this size moves in steps of 1/2, and would drift.
    mean = (totals[0] + np.cumsum(LOSSES[:, 0])) / (pulls[0] + np.arange(1, ROUNDS + 1))
    np.testing.assert_allclose(info.mean[:, 0], mean, rtol=1.5e-7)
