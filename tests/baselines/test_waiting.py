"""A sampler's forced start, while the losses of earlier choices are still awaited."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit import baselines as b
from jaxbandit.policies import waiting

K, DRAWS = 4, 4000
SAMPLERS = {
    "GaussianThompson": b.GaussianThompson(K),
    "known noise": b.GaussianThompson(K, noise_level=0.1),
    "APE2": b.APE2(K, 2.0, 100, radius_scale=0.1),
}


@jax.jit
def choices(policy, state, available, is_waiting):
    keys, context = jax.random.split(jax.random.key(0), DRAWS), jb.Context(available=available)
    return jax.vmap(lambda key: waiting.select(policy, state, key, context, is_waiting))(keys)


def assert_shares(arms, expected):
    np.testing.assert_allclose(np.bincount(arms, minlength=K) / DRAWS, expected, atol=0.03)


@pytest.mark.parametrize("name", SAMPLERS)
def test_an_arm_that_lacks_its_first_losses_gets_its_share_of_uniform_play(name):
    policy, everyone = SAMPLERS[name], jnp.ones(K, bool)
    state, update = policy.init(), jax.jit(policy.update)
    assert_shares(choices(policy, state, everyone, True), [1 / 4] * 4)
    assert not choices(policy, state, everyone, False).any()
    # Arm 1 never answers, and arm 2 is clearly the best of the rest.
    for turn in range(8):
        for arm, mean in {0: 5.0, 2: 1.0, 3: 4.0}.items():
            state, _ = update(state, arm, mean + 0.01 * turn)
    assert_shares(choices(policy, state, everyone, True), [0, 1 / 4, 3 / 4, 0])
    assert_shares(choices(policy, state, jnp.arange(K) != 2, True), [0, 1 / 3, 0, 2 / 3])
    assert_shares(choices(policy, state, jnp.arange(K) != 1, True), [0, 0, 1, 0])
