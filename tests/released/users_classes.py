"""Classes as a user of 0.2.0 wrote them. Recorded files hold their names and fields: edit none."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxbandit as jb


class Greedy(jb.Policy):
    num_arms: int = jb.static()
    explore: float = 0.1

    def init(self):
        return {"pulls": jnp.zeros(self.num_arms), "means": jnp.zeros(self.num_arms)}

    def probabilities(self, state):
        leader = jax.nn.one_hot(state["means"].argmin(), self.num_arms)
        return (1 - self.explore) * leader + self.explore / self.num_arms

    def update(self, state, arm, loss):
        pulls = state["pulls"].at[arm].add(1)
        surprise = loss - state["means"][arm]
        means = state["means"].at[arm].add(surprise / pulls[arm])
        return {"pulls": pulls, "means": means}, {"surprise": surprise}


class Restarting(jb.Policy):
    """Its field is a Python int, and its state starts with Python numbers."""

    num_arms: int = jb.static()
    period: int

    def init(self):
        return {"age": 0, "last_loss": 0, "totals": jnp.zeros(self.num_arms)}

    def probabilities(self, state):
        return jax.nn.softmax(-state["totals"])

    def update(self, state, arm, loss):
        age = (state["age"] + 1) % self.period
        totals = state["totals"].at[arm].add(loss - state["last_loss"] / 2)
        return {"age": age, "last_loss": loss, "totals": jnp.where(age == 0, 0, totals)}, {}


class Weighted(jb.Policy):
    """Weights a late loss by the probability at the time of the choice."""

    num_arms: int = jb.static()
    rate: float = 0.1

    def init(self):
        return jnp.zeros(self.num_arms)

    def probabilities(self, state):
        return 0.8 * jax.nn.softmax(-self.rate * state) + 0.2 / self.num_arms

    def update(self, state, arm, loss, probability=None):
        if probability is None:
            probability = self.probabilities(state)[arm]
        return state.at[arm].add(loss / probability), {}


class PerturbedState(NamedTuple):
    key: jax.Array
    totals: jax.Array


class Perturbed(jb.Policy):
    """Starts at random, and keeps a key in its state."""

    num_arms: int = jb.static()

    def init(self, key):
        key, start = jax.random.split(key)
        return PerturbedState(key, jax.random.uniform(start, (self.num_arms,)))

    def select(self, state, key):
        return (state.totals + 3 * jax.random.uniform(key, (self.num_arms,))).argmin()

    def update(self, state, arm, loss):
        key, jitter = jax.random.split(state.key)
        totals = 0.95 * state.totals.at[arm].add(loss + jax.random.uniform(jitter) - 0.5)
        return PerturbedState(key, totals), {}


class Duck:
    """A policy that inherits from nothing."""

    num_arms = 4

    def init(self):
        return jnp.zeros(4)

    def select(self, state, key):
        return jax.random.categorical(key, -state)

    def update(self, state, arm, loss):
        return (0.9 * state).at[arm].add(loss), {}


class Cautious(jb.baselines.Exp3):
    def probabilities(self, state):
        return 0.7 * super().probabilities(state) + 0.3 / self.num_arms


class BarrierINF(jb.BonusFTRL):
    num_arms: int = jb.static()
    epsilon: float
    sigma: float

    def plan_round(self, round, cumulative_loss, rate_state, last):
        t = round.astype(float)
        beta = (2 + (t / self.num_arms) ** (1 / self.epsilon)) / self.learning_rate_scale
        guess = None if last is None else last.solution
        solution = jb.numerics.tsallis_ftrl(cumulative_loss, beta, alpha=0.0, guess=guess)
        threshold = self.threshold_scale * beta / (2 * solution.q)
        return solution, beta, threshold, 1 / t

    def estimate_and_bonus(self, plan, p, arm, loss):
        estimate = jax.nn.one_hot(arm, self.num_arms) * loss / p
        return estimate, (p * plan.threshold) ** (1 - self.epsilon)


def own_htspm(num_arms):
    def threshold(round):
        q = jnp.minimum(round.q, round.q_star)
        return (1 - round.alpha) * round.beta * q ** (round.alpha - 1) / 8

    def z(round):
        q = jnp.minimum(round.q, round.q_star)
        return (q ** (1 - round.alpha * (round.epsilon - 1))).sum()

    return jb.HTSPM(
        num_arms=num_arms,
        epsilon=2.0,
        sigma=1.0,
        alpha=0.5,
        alpha_bar=0.25,
        beta_1=32.0,
        beta_bar=1.0,
        threshold=threshold,
        gamma=lambda round: num_arms / round.threshold.min() ** 2,
        estimator=lambda round, arm, loss: jax.nn.one_hot(arm, num_arms) * loss / round.p,
        bonus=lambda round: (round.p * round.threshold) ** (1 - round.epsilon),
        z=z,
        w=lambda round: round.parameters["weight"] * round.q_star,
        parameters={"weight": float(num_arms)},
    )


class Seasons(jb.Environment):
    """It does not set `adaptive`, and each run draws its own means."""

    amplitude: float
    num_arms = 4

    def init(self, key):
        return jax.random.uniform(key, (4,))

    def mean_losses(self, state, round):
        return state + self.amplitude * jnp.sin(jnp.asarray(round, float) / 20 + jnp.arange(4.0))

    def step(self, state, round, arm, key):
        return state, self.mean_losses(state, round)[arm] + jax.random.uniform(key) - 0.5


class Crowded(jb.Environment):
    """An arm gets worse as it is played."""

    num_arms = 4
    adaptive = False

    def init(self, key):
        return jnp.zeros(4)

    def mean_losses(self, state, round):
        return jnp.arange(4.0) / 8 + state

    def step(self, state, round, arm, key):
        loss = self.mean_losses(state, round)[arm] + jax.random.uniform(key) - 0.5
        return (0.9 * state).at[arm].add(0.05), loss

    def report(self, state):
        return {"crowding": state.max()}


class Fading(jb.Stochastic):
    def mean_losses(self, state, round):
        return super().mean_losses(state, round) * (1 - jnp.asarray(round, float) / 150)
