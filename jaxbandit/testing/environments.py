"""What an environment must do."""

import contextlib
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit.core.context import checked_context
from jaxbandit.game.contract import trace_environment
from jaxbandit.game.sharing import trace_together
from jaxbandit.testing.subject import PurityTracer, Subject, for_each, random_keys

_MOST_DRAWS = 4096  # of each arm, in each round
_DRAWS_OF_ALL_ARMS = 2**17
_ORDERS = (2.0, 1.7, 1.4, 1.2, 1.05)
_STANDARD_ERRORS = 6.5
# An event that is expected this many times in a sample is all but sure to be in it.
_SURELY_SEEN = 16


def check_environment(env: Any, *, rounds: int = 64, seed: int = 0) -> None:
    """Play random arms in `env` for one short run, and raise an AssertionError at the first fault.

    Its methods must be pure and traceable, and its state must keep its shape. In each round every
    arm's loss is drawn many times: it must be finite, have the mean that `mean_losses` gives, and
    keep within `moment_bound` if there is one. The test of the means widens with the tails.

    Args:
        rounds: how many to play, or fewer if the environment ends sooner.

    >>> jb.testing.check_environment(jb.Stochastic([0.0, 0.5], jb.StudentT(1.5)), rounds=8)
    """
    subject, generator = Subject(env, "mean_losses", "step"), np.random.default_rng(seed)
    with subject.tracing():
        shared = trace_together(
            [env], functools.partial(trace_environment, tracer_type=PurityTracer)
        )
    arms, rounds, key = shared.traced.num_arms, subject.playable(rounds), random_keys(generator)
    draws = int(np.clip(_DRAWS_OF_ALL_ARMS // arms, 64, _MOST_DRAWS))

    def play(numbers: list, played: Array, keys: Array, key: Array) -> Any:
        env = shared.traced.given(numbers)

        def one_round(state: Any, inputs: tuple[Array, Array, Array]) -> tuple[Any, Any]:
            round, arm, keys = inputs
            state, context = env.draw_context(state, round, jax.random.fold_in(keys[0], 1))
            each_arm = np.arange(arms, dtype=np.int32).repeat(draws)
            losses = for_each(
                env.methods["step"], lambda draw: env.step(state, round, *draw)[1], (each_arm, keys)
            )
            after, _ = env.step(state, round, arm, keys[0])
            return after, (env.mean_losses(state, round), losses.reshape(arms, draws), context)

        inputs = jnp.arange(1, rounds + 1, dtype=jnp.int32), played, keys
        return jax.lax.scan(one_round, env.init(key), inputs)[1]

    # Streaks of one arm wake an adversary that watches the play.
    played = generator.integers(arms, size=rounds).repeat(generator.integers(1, 6, rounds))[:rounds]
    keys = random_keys(generator, rounds, arms * draws)
    *outcome, contexts = subject.run_twice(
        "step", play, shared.numbers[0], played.astype(np.int32), keys, key
    )
    for method, values in zip(("mean_losses", "step"), outcome, strict=True):
        for place in np.argwhere(~np.isfinite(values))[:1]:
            subject.fail(
                method,
                f"must be finite, but gave {values[tuple(place)]} for arm {place[1]} in round "
                f"{place[0] + 1}",
            )
    for round in range(rounds if contexts else 0):
        try:
            checked_context(jax.tree.map(operator.itemgetter(round), contexts), arms)
        except ValueError as error:
            subject.fail("draw_context", f"gave a bad context in round {round + 1}: {error}")
    precision = _precision(outcome[1])
    bounds = _moment_bounds(env)
    for arm in range(arms):
        means, losses = (np.asarray(values[:, arm], float) for values in outcome)
        # A bound may be an average over contexts, of which a short run sees too few.
        if not contexts:
            _check_moments(subject, arm, losses, bounds)
        _check_means(subject, arm, means, losses, {} if contexts else bounds, precision)


def _precision(values: np.ndarray) -> float:
    """That of the narrowest float that holds them, which the environment may have computed in."""
    with np.errstate(over="ignore"):
        holding = [x for x in (jnp.bfloat16, jnp.float16) if (values.astype(x) == values).all()]
    is_whole = (values % 1 == 0).all()
    return float(jnp.finfo(holding[0] if holding and not is_whole else jnp.float32).eps)


def _moment_bounds(env: Any) -> dict[float, float]:
    """The finite bounds that the environment claims, by order."""
    bounds = {}
    for order in _ORDERS if hasattr(env, "moment_bound") else ():
        with contextlib.suppress(NotImplementedError, ValueError):
            bounds[order] = float(env.moment_bound(order))
    return {order: bound for order, bound in bounds.items() if bound != np.inf}


def _check_moments(
    subject: Subject, arm: int, losses: np.ndarray, bounds: dict[float, float]
) -> None:
    for order, bound in bounds.items():
        sizes = np.abs(losses) ** order
        # The sample may lack a few small losses, which its variance would not show.
        least = sizes.mean() * (1 - 1e-4 - _SURELY_SEEN / sizes.size) - _error(sizes.ravel())
        if not least <= bound:
            subject.fail(
                f"moment_bound({order:g})",
                f"is {bound:.4g}, but the mean of |loss|^{order:g} on arm {arm} is "
                f"{sizes.mean():.4g}",
            )


def _check_means(
    subject: Subject,
    arm: int,
    means: np.ndarray,
    losses: np.ndarray,
    bounds: dict[float, float],
    precision: float,
) -> None:
    """Test one arm's losses [rounds, draws]: all together, and then each round's.

    A sample mean falls short when it lacks its share of large losses, and the other way round. So
    beyond the standard errors, each side has room for the tail that could explain it.
    """
    noise = losses - means[:, None]
    about_median = (losses - np.median(losses, 1, keepdims=True)).ravel()
    rounding = 16 * precision * np.abs(losses).mean() + 16 * precision * np.abs(means).max()
    tests = [("over all rounds", noise.ravel(), means.mean())]
    tests += [(f"in round {index + 1}", noise[index], mean) for index, mean in enumerate(means)]
    for side in (1, -1):
        tail = side * about_median
        unseen = _unseen_by_moments(bounds, means, tail.size) if bounds else _unseen_by_hill(tail)
        largest = tail.max()
        for when, sample, mean in tests:
            room = _error(sample) + _SURELY_SEEN * largest / sample.size + unseen + rounding
            if -side * sample.mean() > room:
                hint = (
                    f". If the rest comes from events rarer than 1 in {tail.size:,}, define "
                    "moment_bound, or raise rounds"
                )
                subject.fail(
                    "step",
                    f"gives losses whose mean is not mean_losses: {when} arm {arm} lost "
                    f"{mean + sample.mean():.6g} on average in {sample.size:,} draws, not "
                    f"{mean:.6g}{'' if bounds else hint}",
                )


def _error(sample: np.ndarray) -> float:
    return _STANDARD_ERRORS * sample.std() / np.sqrt(sample.size)


def _unseen_by_moments(bounds: dict[float, float], means: np.ndarray, draws: int) -> float:
    """The most that events too rare for the sample can add to its mean, by Hölder's inequality."""
    rarity = _SURELY_SEEN / draws
    # The noise is the loss less its mean. At order 2 that removes the level of the losses.
    norms = {
        order: np.sqrt(max(bound - np.square(means).min(), 0))
        if order == 2
        else bound ** (1 / order) + np.abs(means).max()
        for order, bound in bounds.items()
    }
    return min(norm * rarity ** (1 - 1 / order) for order, norm in norms.items())


def _unseen_by_hill(values: np.ndarray) -> float:
    """The same, if the upper tail goes on as a power law that is as heavy as its top allows."""
    top = np.sort(values[values > 0])[::-1]
    unseen = 0.0
    # Many values pin the index down. The very largest show a tail that sets in late.
    for most, standard_errors in ((1024, 6), (64, 0)):
        if (count := min(most, len(top) - 1)) > 0:
            inverse_index = np.log(top[:count] / top[count]).mean()
            inverse_index *= 1 + standard_errors / np.sqrt(count)
            if inverse_index >= 1:
                return np.inf
            unseen = max(unseen, top[count] * count**inverse_index / (1 - inverse_index))
    return unseen / values.size
