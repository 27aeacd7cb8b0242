import jax
import numpy as np

from jaxbandit import baselines

WITH_MOMENTS = ["TOFU", "MENU", "SupBTC", "SupBMM", "HeavyOFUL", "HvtUCB"]
NAMES = [*WITH_MOMENTS, "MEDPEVariant", "OFUL", "Exp2"]


def build(name, features, epsilon=1.5, sigma=1.0, horizon=1000, **options):
    special = {"MEDPEVariant": (epsilon, sigma), "OFUL": (), "Exp2": (horizon,)}
    arguments = special.get(name, (epsilon, sigma, horizon))
    return getattr(baselines, name)(features, *arguments, **options)


@jax.jit
def _play(policy, losses, arms):
    def one_round(state, inputs):
        row, given, key = inputs
        arm = jax.numpy.where(given < 0, policy.select(state, key), given)
        p = policy.probabilities(state)
        state, info = policy.update(state, arm, row[arm])
        return state, info | {"arm": arm, "p": p, "sound": policy.is_sound(state)}

    keys = jax.random.split(jax.random.key(0), len(losses))
    return jax.lax.scan(one_round, policy.init(), (losses, arms, keys))[1]


def play(policy, losses, arms=None):
    """Each round's info, arm, distribution and soundness. `arms` replays a log, but for its -1s."""
    arms = np.full(len(losses), -1) if arms is None else arms
    return jax.device_get(_play(policy, losses, np.asarray(arms, np.int32)))
