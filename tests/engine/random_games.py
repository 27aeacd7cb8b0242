"""Random small policies and environments, on which the fast engine must equal the plain one.

    python -m tests.engine.random_games FIRST_SEED LAST_SEED     # a longer search than the tests'

Every float is a small multiple of 1/4, so nothing is rounded and the results must be equal.
"""

import sys
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import jaxbandit as jb
from jaxbandit.numerics.iteration import iterate
from jaxbandit.simulation.machine import Machine

ARMS, SLOTS = 5, 150
INTEGERS = jnp.int8, jnp.uint8, jnp.int16, jnp.int32, jnp.uint32
NARROW = jnp.bfloat16, jnp.float16, jnp.int8, jnp.float32
# The independent programs in one policy, and in one environment. They share the cost of a call.
PROGRAMS = 4
# A GPU's chunked form takes only loops that are "bounded". A CPU's single kernel takes only "light"
# rounds, with no sort and no long scatter.
STYLES = "bounded", "light", "any"


def tidy(x):
    return jnp.clip(jnp.round(4 * x.astype(jnp.float32)), -32, 32) / 4


def whole(x, dtype=jnp.int32):
    return x.astype(jnp.int32).astype(dtype)


class Writer:
    """Applies random operations to a vector. The seed alone decides which."""

    def __init__(self, seed, style, key, vectors, count):
        self.random, self.style = np.random.default_rng(seed), style
        self.key, self.vectors, self.count = key, vectors, count

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def index(self, x):
        """Of any type, the same in all runs or not, and often out of range."""
        source = self.pick(whole(x[0]), whole(2 * x[1]), whole(x[2]) % ARMS, self.count)
        return source.astype(self.pick(*INTEGERS))

    def body(self, depth):
        """A function of a vector, which is the same each time that JAX traces it."""
        seed = self.random.integers(2**32)
        given = self.style, self.key, self.vectors, self.count
        return lambda x: Writer(seed, *given).apply(x, 1, depth - 1)

    def apply(self, x, steps, depth):
        kinds = [self.arithmetic, self.integers, self.read, self.write, self.gradient, self.draw]
        for _ in range(steps):
            y = self.pick(*self.vectors)
            if depth and self.random.random() < 0.4:
                x = tidy(self.control(x, y, self.body(depth), self.body(depth)))
            else:
                x = tidy(self.pick(*kinds)(x, y))
        return x

    def arithmetic(self, x, y):
        narrow = self.pick(*NARROW)
        return self.pick(
            lambda: x + y,
            lambda: x * y[::-1],
            lambda: jnp.where(x > y, x, -y),
            lambda: whole(x, narrow) + whole(y, narrow),
            lambda: x - y.max() + y.argmin().astype(x.dtype),
            lambda: (x if self.style == "light" else jnp.sort(x)) + y.cumsum(),
            lambda: jnp.outer(x, y) @ y / 16,
            lambda: jnp.tile(x, 9).sum() / 8 + y,
            lambda: lax.clamp(y[0], x, y[0] + 2),
            lambda: jnp.stack([x[0], y[1], 1.0, x[3], -y[4]]),
        )()

    def integers(self, x, y):
        dtype = self.pick(*INTEGERS)
        a, b = whole(4 * x, dtype), whole(4 * y, dtype)
        mixed = self.pick(
            lambda: a * b * a, lambda: a - b, lambda: (a << 3) ^ b, lambda: a.cumsum(dtype=dtype),
            lambda: a // (b | 1), lambda: a + a.argmax().astype(dtype), lambda: a >> 1,
        )()  # fmt: skip
        return (mixed % 13).astype(jnp.int32) - 6

    def read(self, x, y):
        i, mode = self.index(y), self.pick("clip", "fill", "wrap")
        table = self.pick(x, jnp.tile(x, 20) + jnp.arange(100.0) % 3)
        return (
            y
            + self.pick(
                lambda: jnp.take(table, i, mode=mode, fill_value=1),
                lambda: jnp.take(table, whole(y, i.dtype), mode=mode, fill_value=1),
                lambda: lax.dynamic_slice(table, [i], [2]).sum(),
                lambda: jnp.outer(x, y).at[i].get(mode="clip"),
                lambda: jnp.roll(x, whole(i) % ARMS),
            )()
        )

    def write(self, x, y):
        i, mode = self.index(y), self.pick("clip", "drop")
        how, table = self.pick("set", "add", "min"), self.pick(x, jnp.tile(x, 20))
        if self.style == "light":
            return getattr(x.at[i], how)(y[0], mode=mode)
        written = self.pick(
            lambda: getattr(table.at[i], how)(y[0], mode=mode),
            lambda: table.at[whole(y, i.dtype)].add(x, mode=mode),
            lambda: lax.dynamic_update_slice(table, y[:2], [i]),
        )()
        return written[:ARMS] + written[-ARMS:]

    def gradient(self, x, y):
        cost = self.pick(
            lambda w: (w + (w - y) ** 2).sum(),
            lambda w: optax.huber_loss(w @ y, y[0]),
            lambda w: w[0] + (w[0] - y[1]) ** 2,
            lambda w: jax.nn.relu(w - y).sum() + w[whole(y[0]) % ARMS],
            lambda w: lax.cond(y[0] > 0, lambda: w @ w, lambda: w.sum()),
            lambda w: lax.scan(lambda c, v: (c / 2 + v * y[0], c), w[0], w)[0],
        )
        return jax.grad(cost)(x)

    def draw(self, x, y):
        key = jax.random.fold_in(self.key, self.random.integers(9))
        if self.style == "any" and self.random.random() < 0.3:
            key = jax.random.key(jax.random.bits(key, dtype=jnp.uint32), impl="rbg")
        return self.pick(
            lambda: x + jax.random.randint(key, (ARMS,), -2, 3, jnp.int32).astype(x.dtype),
            lambda: jnp.where(jax.random.bernoulli(key, shape=(ARMS,)), x, y),
            lambda: x if self.style == "light" else jax.random.permutation(key, x),
        )()

    def control(self, x, y, first, second):
        def doubled(v):
            """It never ends unless v > 0."""
            return lax.while_loop(lambda v: v < 4, lambda v: 2 * v, v)

        def halved(v):
            return lax.while_loop(lambda v: v > 1, lambda v: v / 2, v)

        def solved():
            def is_far(at):
                return at[0] > 1

            return iterate(
                lambda at: (at[0] / 4, first(at[1])), is_far, (y[0], x), most=3, usually=1
            )

        options = [
            lambda: lax.cond(y[0] > 0, first, second, x),
            lambda: lax.cond(self.count % 2 == 0, first, second, x),
            lambda: lax.switch(whole(y[1]), [first, jnp.negative, second], x),
            lambda: lax.fori_loop(0, 2, lambda _, v: first(v), x),
            lambda: lax.scan(lambda v, row: (first(v) + row, v[0]), x, y, reverse=True)[1],
            lambda: jax.vmap(lambda a, b: lax.cond(a > 0, lambda: a + b, lambda: b))(x, y),
            lambda: solved()[1],
        ]
        if self.style != "bounded":
            options += [
                lambda: lax.fori_loop(0, whole(y[0]) % 3, lambda _, v: first(v), x),
                lambda: lax.cond(y[0] > 0, lambda: x + doubled(y[0]), lambda: second(x)),
                lambda: jax.vmap(halved)(x),
            ]
        return self.pick(*options)()


def first_state(seed):
    dtype = NARROW[seed % len(NARROW)]
    return [jnp.arange(ARMS).astype(dtype)] * PROGRAMS, jnp.zeros(SLOTS), jnp.int32(0)


def next_state(seed, style, state, key, news):
    vectors, buffer, count = state
    after = []
    for number, x in enumerate(vectors):
        seen = [tidy(x), *map(tidy, news), buffer[:ARMS]]
        writer = Writer([seed, number], style, key, seen, count)
        after.append(writer.apply(seen[0], 3, 2).astype(x.dtype))
    slot = whole(after[0][0]) % SLOTS if style != "light" else count % 7
    return after, buffer.at[slot].set(tidy(after[-1])[0]), count + 1


class RandomPolicy(jb.Policy):
    seed: int = jb.static()
    style: str = jb.static()
    scale: float
    period: int
    num_arms = ARMS

    def init(self, key):
        return first_state(self.seed), key

    def select(self, state, key):
        return (tidy(state[0][0][0]) + tidy(jax.random.randint(key, (ARMS,), 0, 9))).argmin()

    def update(self, state, arm, loss):
        key, following = jax.random.split(state[1])
        news = [
            self.scale * loss + jax.nn.one_hot(arm, ARMS),
            (state[0][2] + jnp.arange(ARMS, dtype=jnp.int32)) % self.period,
        ]
        return (next_state(self.seed, self.style, state[0], key, news), following), {}


class RandomEnvironment(jb.Environment):
    seed: int = jb.static()
    style: str = jb.static()
    num_arms = ARMS

    def init(self, key):
        return first_state(self.seed)

    def mean_losses(self, state, round):
        return tidy(state[0][0])

    def step(self, state, round, arm, key):
        noise = tidy(jax.random.randint(key, (ARMS,), -2, 3))
        news = [noise, jnp.full(ARMS, arm - round % 3)]
        after = next_state(self.seed, self.style, state, key, news)
        return after, self.mean_losses(state, round)[arm] + noise[0]

    def report(self, state):
        return {"vectors": tidy(jnp.stack(state[0])), "buffer": state[1]}


def check(seed):
    """Play one random game with the plain engine, and with the CPU's and the GPU's form."""
    random = np.random.default_rng(seed)
    style = STYLES[seed % len(STYLES)]
    policies = [RandomPolicy(2 * seed, style, *pair) for pair in [(1.0, 3), (-0.5, 4)]]
    policy = jb.stack(policies) if random.random() < 0.5 else policies[0]
    env = RandomEnvironment(2 * seed + 1, style)
    options = {
        "horizon": 12,
        "runs": int(random.choice([1, 5, 40])),
        "delay": int(random.choice([0, 0, 0, 2])),
        "record": jb.Record([1, 2, 7, 12], arms=True, losses=True, state=True),
    }
    plain = jb.simulate(policy, env, **options, engine="plain")
    for form, is_cpu in {"CPU": True, "GPU": False}.items():
        with mock.patch.object(Machine, "of", lambda _, x=is_cpu: Machine((*jax.devices(),), 1, x)):
            fast = jb.simulate(policy, env, **options)
        for name, expected in {"regret": plain.regret, **plain.recorded}.items():
            found = fast.regret if name == "regret" else fast.recorded[name]
            np.testing.assert_array_equal(found, expected, f"{name}, {form}, seed {seed}")


if __name__ == "__main__":
    warnings.simplefilter("error", UserWarning)
    jax.config.update("jax_disable_most_optimizations", True)
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        try:
            check(seed)
            print(seed, "ok", flush=True)
        except Exception as error:
            print(seed, f"{type(error).__name__}: {error!s:.400}", flush=True)
        jax.clear_caches()
