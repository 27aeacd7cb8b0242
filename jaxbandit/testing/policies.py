"""What a policy must do."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from numpy.typing import ArrayLike

from jaxbandit.core import checks, jaxprs
from jaxbandit.core.context import Context, checked_context
from jaxbandit.game.contract import TracedPolicy, trace_for_any_delay, trace_policy
from jaxbandit.game.sharing import trace_together
from jaxbandit.policies.base import ContextualPolicy
from jaxbandit.testing.subject import PurityTracer, Subject, for_each, random_keys

_ROUNDS = 128
_DRAWS = 256  # of `select`, in each round
_FALSE_ALARM = 1e-9
_ROUNDING = 1e-4
_CONTEXT_HINT = (
    ". If it reads a context, pass an example, as in context=jb.Context(shared=[0.0] * 3)"
)


def check_policy(
    policy: Any, *, losses: ArrayLike | None = None, seed: int = 0, context: Context | None = None
) -> None:
    """Play `policy` for one short run, and raise an AssertionError at the first fault.

    Its methods must be pure and traceable, its state must keep its shape and stay sound, its
    probabilities must be a distribution, and `select` must follow them.

    Args:
        losses: a table [rounds, K] to play on. By default 128 rounds of losses in [0, 1], or fewer
            if the policy's horizon is shorter.
        context: an example of what the policy is shown. Each round gets random numbers of its
            shapes, and if it has `available`, random arms are asleep. A contextual policy with a
            field `shared_dimension` or `feature_dimension` needs none.

    >>> jb.testing.check_policy(jb.baselines.Uniform(3))
    """
    subject, generator = Subject(policy, "init", "select", "update"), np.random.default_rng(seed)
    example = _example(policy, context)
    shapes = jaxprs.like(example)
    with subject.tracing(
        hint=_CONTEXT_HINT * (example is not None and not jax.tree.leaves(example))
    ):
        trace = functools.partial(trace_policy, context=shapes, tracer_type=PurityTracer)
        shared = trace_together([policy], trace)
        # An `Agent`, or a delay, also gives `update` a probability.
        trace_for_any_delay(policy, context=shapes)
    traced, arms = shared.traced, _num_arms(subject, shared.traced)
    key, table = random_keys(generator), _table(subject, arms, losses, generator)
    keys = random_keys(generator, len(table), _DRAWS)
    contexts = example and _random_contexts(example, len(table), generator)

    def play(numbers: list, rounds: tuple, key: Array) -> Any:
        policy = traced.given(numbers)

        def one_round(state: Any, inputs: tuple) -> tuple[Any, Any]:
            row, keys, context = inputs
            method = policy.methods["select"]
            drawn = for_each(method, lambda key: policy.select(state, key, context), keys)
            arm, p = drawn[0], None
            if policy.follows != "no":
                p = policy.probabilities(state, context)
            after, _ = policy.update(
                state, arm, row[arm], jnp.ones(()) if p is None else p[arm], context
            )
            return after, (drawn, p, policy.is_sound(after, state, key))

        return jax.lax.scan(one_round, policy.init(key), rounds)[1]

    arguments = shared.numbers[0], (table, keys, contexts), key
    drawn, p, sound = subject.run_twice("select or update", play, *arguments)
    for index, row in enumerate(table):
        when = f"in round {index + 1}"
        if p is not None:
            _check_distribution(subject, p[index], when)
        for arm in drawn[index][(drawn[index] < 0) | (drawn[index] >= arms)][:1]:
            given = "-1, or a number that is not whole," if arm == -1 else arm
            subject.fail("select", f"leaves the range of arms, 0 to {arms - 1}: {given} {when}")
        if contexts and contexts.available is not None:
            for arm in drawn[index][~contexts.available[index, drawn[index]]][:1]:
                subject.fail("select", f"played arm {arm} {when}, which was not available")
        if not np.all(sound[index]):
            arm = int(drawn[index, 0])
            subject.fail(
                "update",
                f"gave a state that is not sound {when}, after arm {arm} lost {row[arm]:g}; look "
                "for a NaN or an infinity, as from 0 / 0",
            )
    if p is not None:
        _check_frequencies(subject, drawn.astype(int), np.asarray(p, float))


def _example(policy: Any, context: Context | None) -> Context | None:
    if context is not None:
        checked = checked_context(context, getattr(policy, "num_arms", None))
        return jax.tree.map(jnp.asarray, checked)
    if not isinstance(policy, ContextualPolicy):
        return None
    return Context(*(shape and jnp.zeros(shape) for shape in policy._context_shapes() or ()))


def _random_contexts(example: Context, rounds: int, generator: np.random.Generator) -> Context:
    def varied(part: Array) -> np.ndarray:
        shape = rounds, *part.shape
        # Integers may be codes, of which only the example's are known to be valid.
        if not jnp.issubdtype(part.dtype, jnp.floating):
            return np.broadcast_to(part, shape)
        return generator.uniform(-1, 1, shape).astype(part.dtype)

    contexts = jax.tree.map(varied, example)
    if example.available is None:
        return contexts
    draws = generator.random(contexts.available.shape)
    return contexts._replace(available=draws <= np.maximum(draws.min(1, keepdims=True), 0.7))


def _num_arms(subject: Subject, traced: TracedPolicy) -> int:
    if traced.follows != "no":
        return len(traced.methods["probabilities"].result)
    if not hasattr(subject.instance, "num_arms"):
        subject.fail("num_arms", "is missing, and the check has no environment to take it from")
    return checks.integer("num_arms", subject.instance.num_arms, at_least=1)


def _table(subject: Subject, arms: int, losses: Any, generator: np.random.Generator) -> np.ndarray:
    if losses is None:
        levels = generator.permutation(np.linspace(0.3, 1, arms))
        losses = levels * generator.random((subject.playable(_ROUNDS), arms))
    table = checks.array("losses", losses, "rounds", "arms")
    if table.shape[1] != arms:
        raise ValueError(f"losses has {table.shape[1]} columns, but the policy has {arms} arms")
    return table


def _check_distribution(subject: Subject, p: np.ndarray, when: str) -> None:
    total = p.sum(dtype=float)
    if not (p.min() >= 0 and abs(total - 1) <= _ROUNDING):
        subject.fail(
            "probabilities",
            f"must be non-negative and sum to 1, but {when} the least is {p.min():g} and the sum "
            f"is {total:g}",
        )


def _check_frequencies(subject: Subject, drawn: np.ndarray, p: np.ndarray) -> None:
    """Chernoff's bound on how often each arm was drawn: in each round, and in all together."""
    shares = np.array([np.bincount(row, minlength=p.shape[1]) for row in drawn]) / _DRAWS
    p = p / p.sum(1, keepdims=True)
    tests = [
        (f"in round {index + 1}", _DRAWS, *pair)
        for index, pair in enumerate(zip(shares, p, strict=True))
    ]
    tests.append(("over all rounds", drawn.size, shares.mean(0), p.mean(0)))
    limit = np.log(2 * len(tests) * p.shape[1] / _FALSE_ALARM)
    for when, draws, share, claimed in tests:
        # Only "too often" is infinite at a probability of 0; 1 - claimed may be 0 by rounding.
        rest = np.maximum(1 - claimed, 1e-7)
        surprise = scipy.special.rel_entr(share, claimed) + scipy.special.rel_entr(1 - share, rest)
        if draws * surprise.max() > limit:
            arm = surprise.argmax()
            subject.fail(
                "select",
                f"does not follow probabilities: {when} it gave arm {arm} in {share[arm]:.1%} of "
                f"{draws:,} draws, where its probability is {claimed[arm]:.1%}",
            )
