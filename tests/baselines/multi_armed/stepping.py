"""One run in a plain scan, which compiles much faster than a simulation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np


@functools.cache
def keys(rounds, seed=0):
    return jax.random.split(jax.random.key(seed), rounds)


@jax.jit
def _scan(policy, losses, keys, logged):
    def one_round(state, inputs):
        row, key, logged = inputs
        chosen = policy.select(state, key)
        arm = jnp.where(logged < 0, chosen, logged.astype(chosen.dtype))
        p = getattr(state, "probabilities", None)
        state, info = policy.update(state, arm, row[arm])
        return state, {
            "chosen": chosen,
            "arm": arm,
            "p": p,
            "info": info,
            "sound": policy.is_sound(state),
        }

    return jax.lax.scan(one_round, policy.init(), (losses, keys, logged))[1]


def play(policy, losses, logged=None, seed=0):
    """Each round's arm, distribution and info. Where `logged` is an arm, it is played instead."""
    logged = np.full(len(losses), -1) if logged is None else logged
    return jax.device_get(_scan(policy, losses, keys(len(losses), seed), logged))
