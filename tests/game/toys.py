import jax.numpy as jnp

import jaxbandit as jb

# Arm 0 loses 0 and arm 1 loses 1, so regret is the weight on arm 1.
ENV = jb.Stochastic([0.0, 1.0])


class Coin(jb.Policy):
    """Plays two arms evenly, and learns nothing."""

    num_arms = 2

    def init(self):
        return jnp.zeros(())

    def probabilities(self, state):
        return jnp.ones(2) / 2

    def update(self, state, arm, loss):
        return state, {}


def variant(**members):
    return type("Mine", (Coin,), members)
