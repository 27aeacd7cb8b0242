"""What a policy and an environment must offer, and what their methods mean.

`simulate`, `Agent` and `jb.testing` all call an object through the classes here, so they accept the
same objects and get the same numbers from them.
"""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbandit.core import compat, jaxprs
from jaxbandit.core.context import Context, checked_context
from jaxbandit.environments.base import Environment, steps_from_bits
from jaxbandit.game.numbers import Template
from jaxbandit.game.sharing import Shared, trace_together
from jaxbandit.game.tracing import ContractError, Traced, Tracer, key_shape
from jaxbandit.numerics.named import stays_finite
from jaxbandit.numerics.randomness import RandomBits
from jaxbandit.policies import calls, waiting
from jaxbandit.policies.base import AnyPolicy, ContextualPolicy

# The policy has stream 0 of each round, the losses have those from 1, and the context has one far
# beyond them. So the noise and the contexts that a run sees do not depend on the policy.
ENVIRONMENT_STREAM, CONTEXT_STREAM = 1, 2**31 - 1
RUN_KEY = (jax.ShapeDtypeStruct((), jnp.uint32),) * 2
_INTEGER = jax.ShapeDtypeStruct((), jnp.int32)


@dataclasses.dataclass(frozen=True)
class TracedPolicy(Traced):
    """Where a method takes a context, that is None in a round without one."""

    is_contextual: bool
    follows: calls.Follows
    selects_from_bits: bool
    is_weighted: bool  # whether `update` is told the probability that the arm had

    def select(
        self,
        state: Any,
        randomness: RandomBits | Array,
        context: Context | None,
        is_waiting: bool | Array = False,
    ) -> Array:
        """The arm, from a round's bits or from a key. It is -1 if the policy gave no integer.

        `is_waiting` says that some earlier choice has had no loss. Only a late trace heeds it.
        """
        given = _as_bits(randomness) if self.selects_from_bits else [_as_key(randomness)]
        seen = calls.seen_by(self.is_contextual, context)
        return self._call("select", state, seen, jnp.asarray(is_waiting), *given)

    def probabilities(self, state: Any, context: Context | None) -> Array:
        return self._call("probabilities", state, calls.seen_by(self.is_contextual, context))

    def update(
        self, state: Any, arm: Array, loss: Array, probability: Array, context: Context | None
    ) -> tuple[Any, dict[str, Array]]:
        """The next state, and the fields of `info` that were asked for."""
        return self._call("update", state, arm, loss, probability, self.learns_from(context))

    def learns_from(self, context: Context | None) -> Context | None:
        """What must be kept of a context until its loss arrives."""
        return context if self.is_contextual else None

    def is_sound(self, state: Any, before: Any, key: Array) -> Array:
        """Whether play can go on from `state`, which followed `before`. `init` got `key`.

        Unless the policy says, each float must be finite, or an infinity that `init` put there.
        """
        if "is_sound" in self.methods:
            return self._call("is_sound", state)
        arrays = zip(*map(jax.tree.leaves, (state, self.init(key), before)), strict=True)
        flags = (
            stays_finite(*each) for each in arrays if jnp.issubdtype(each[0].dtype, jnp.inexact)
        )
        return functools.reduce(jnp.logical_and, flags, jnp.array(True))


@dataclasses.dataclass(frozen=True)
class TracedEnvironment(Traced):
    steps_from_bits: bool
    moves: bool  # whether a run's means can change from round to round
    adapts: bool  # whether they can depend on its arms, or on the randomness of `step`

    @property
    def num_arms(self) -> int:
        return len(self.methods["mean_losses"].result)

    @property
    def context(self) -> Context | None:
        """The shapes of the contexts that it shows."""
        method = self.methods.get("draw_context")
        return method and jaxprs.like(method.result[1])

    def draw_context(self, state: Any, round: Array, key: Array) -> tuple[Any, Context | None]:
        return self._call("draw_context", state, round, key) if self.context else (state, None)

    def mean_losses(self, state: Any, round: Array) -> Array:
        return self._call("mean_losses", state, round)

    def step(
        self, state: Any, round: Array, arm: Array, randomness: RandomBits | Array
    ) -> tuple[Any, Array]:
        """The next state and the loss, from a round's bits or from a key."""
        given = _as_bits(randomness) if self.steps_from_bits else [_as_key(randomness)]
        return self._call("step", state, round, arm, *given)

    def report(self, state: Any) -> dict[str, Array]:
        return self._call("report", state)


def check_interface(role: Literal["policy", "environment"], value: Any) -> None:
    methods = ("init", "select", "update") if role == "policy" else ("mean_losses", "step")
    if isinstance(value, type) or not all(callable(getattr(value, x, None)) for x in methods):
        hint = "; wrap a list in jb.stack" if isinstance(value, list | tuple) else ""
        hint = "; pass an object, not its class" if isinstance(value, type) else hint
        raise ValueError(
            f"the {role} must be an object with the methods {', '.join(methods)}, "
            f"got {value!r:.80}{hint}"
        )


def _remembered(trace: Callable) -> Callable:
    """Keep the traces of our own classes. Other code may read a global that has changed since."""

    @functools.lru_cache(maxsize=256)
    def cached(settings: tuple, template: Template, **options: Any) -> Any:
        return trace(template, **options)

    @functools.wraps(trace)
    def choose(template: Template, **options: Any) -> Any:
        if not template.reads_only_fields:
            return trace(template, **options)
        return cached((jax.enable_x64.value, jax.threefry_partitionable.value), template, **options)

    return choose


@_remembered
def trace_policy(
    template: Template,
    *,
    info: tuple[str, ...] = (),
    is_late: bool = False,
    context: Context | None = None,
    tracer_type: Callable[[Template], Tracer] = Tracer,
) -> TracedPolicy:
    """`info` names the fields to keep, and `context` has the shapes of what the policy is shown.

    If losses come late, or arms sleep, each loss brings the probability that its arm had.
    """
    tracer, cls = tracer_type(template), template.kind
    is_contextual = issubclass(cls, ContextualPolicy)
    context = calls.seen_by(is_contextual, context)
    from_bits, follows = calls.selects_from_bits(cls), calls.follows(cls)
    is_masked = context is not None and context.available is not None
    if is_masked and not is_contextual:
        # Its own `select` knows of no sleeping arms, so the arm is drawn for it.
        from_bits, follows = True, "no" if follows == "no" else "surely"
    real = jax.ShapeDtypeStruct((), jnp.result_type(float))

    def init(policy: Any, key: Array) -> Any:
        # With its fields as constants, `init` may use them as any Python function would.
        with contextlib.nullcontext() if template.shapes else jax.ensure_compile_time_eval():
            return compat.initial_state(policy, key)

    def select(policy: Any, state: Any, context: Any, is_waiting: Array, *given: Any) -> Array:
        arguments = policy, state, RandomBits(*given) if from_bits else given[0], context
        arm = waiting.select(*arguments, is_waiting) if is_late else calls.select(*arguments)
        return _as_arm(tracer.scalar("select", "arm", arm))

    def probabilities(policy: Any, state: Any, context: Any) -> Array:
        p = _floats(calls.probabilities(policy, state, context))
        if p.shape != (arms := getattr(policy, "num_arms", p.size),):
            tracer.refuse("probabilities", f"must return an array [{arms}], got {list(p.shape)}")
        return p

    def update(policy: Any, state: Any, arm: Array, loss: Array, p: Array, context: Any) -> Any:
        answer = calls.update(policy, state, arm, loss, context, p if weighs else None)
        state, told = tracer.pair("update", "info", state, answer)
        return state, {name: _field(told, name) for name in info}

    def is_sound(policy: Any, state: Any) -> Array:
        return tracer.scalar("is_sound", "flag", policy.is_sound(state)).astype(bool)

    weighs = (is_late or is_masked) and calls.takes_probability(cls)
    feedback = _INTEGER, real, real, context if is_contextual else None
    state = tracer.add_state(init, update=(update, *feedback))
    if follows != "no":
        try:
            tracer.add("probabilities", probabilities, state, context)
        except NotImplementedError:
            follows = "no"
    if weighs and follows == "no":
        # It has not refused late losses, but there is no probability to tell it.
        weighs = False
        state = tracer.add_state(init, update=(update, *feedback))
    randomness = (RUN_KEY, _INTEGER) if from_bits else (key_shape(),)
    tracer.add("select", select, state, context, jax.ShapeDtypeStruct((), bool), *randomness)
    if getattr(cls, "is_sound", AnyPolicy.is_sound) is not AnyPolicy.is_sound:
        tracer.add("is_sound", is_sound, state)
    return TracedPolicy(*tracer.finish(), is_contextual, follows, from_bits, weighs)


@_remembered
def trace_environment(
    template: Template, *, tracer_type: Callable[[Template], Tracer] = Tracer
) -> TracedEnvironment:
    tracer, cls = tracer_type(template), template.kind
    from_bits = steps_from_bits(cls)

    def init(env: Any, key: Array) -> Any:
        return env.init(key) if hasattr(env, "init") else ()

    def draw_context(env: Any, state: Any, round: Array, key: Array) -> Any:
        answer = env.draw_context(state, round, key)
        after, context = tracer.pair("draw_context", "context", state, answer)
        if context is None and all(map(operator.is_, *map(jax.tree.leaves, (state, after)))):
            return after, None
        try:
            return after, checked_context(Context() if context is None else context, _arms(env))
        except ValueError as error:
            tracer.refuse("draw_context", f"gave a bad context: {error}")

    def step(env: Any, state: Any, round: Array, arm: Array, *randomness: Any) -> Any:
        if from_bits:
            bits = RandomBits(*randomness, first_stream=ENVIRONMENT_STREAM)  # type: ignore[misc]
            answer = env.step_from_bits(state, round, arm, bits)
        else:
            answer = env.step(state, round, arm, *randomness)
        state, loss = tracer.pair("step", "loss", state, answer)
        return state, _floats(tracer.scalar("step", "loss", loss))

    def mean_losses(env: Any, state: Any, round: Array) -> Array:
        means = _floats(env.mean_losses(state, round))
        if means.shape != (arms := getattr(env, "num_arms", means.size),):
            tracer.refuse(
                "mean_losses",
                f"must return an array [{arms}], with one mean for each arm, got "
                f"{list(means.shape)}",
            )
        return means

    def report(env: Any, state: Any) -> dict[str, Array]:
        reported = env.report(state) if hasattr(env, "report") else {}
        with contextlib.suppress(TypeError):
            return dict(reported)
        tracer.refuse("report", f"must return a dict of arrays, got {reported!r:.80}")

    randomness = (RUN_KEY, _INTEGER) if from_bits else (key_shape(),)
    advances = {"step": (step, _INTEGER, _INTEGER, *randomness)}
    if getattr(cls, "draw_context", Environment.draw_context) is not Environment.draw_context:
        advances = {"draw_context": (draw_context, _INTEGER, key_shape()), **advances}
    state = tracer.add_state(init, **advances)
    tracer.add("mean_losses", mean_losses, state, _INTEGER)
    tracer.add("report", report, state)
    return TracedEnvironment(*tracer.finish(), from_bits, *_how_means_change(tracer))


def trace_for_any_delay(policy: Any, **options: Any) -> tuple[Shared[TracedPolicy], str | None]:
    """A trace for losses that may come late, or one for those on time and the policy's refusal.

    A policy refuses late losses by raising ValueError when its `update` is given a probability.
    """
    trace = functools.partial(trace_policy, **options)
    try:
        return trace_together([policy], functools.partial(trace, is_late=True)), None
    except ContractError:
        raise
    except (ValueError, NotImplementedError) as error:
        refusal = str(error)
    return trace_together([policy], trace), refusal


def warning_for_late_losses(cls: type, traced: TracedPolicy) -> str | None:
    """A subclass may have dropped the `probability` that its base needs to weight them."""
    newest, *inherited = compat.updates_that_take_probability(cls) or [False]
    if newest or not any(inherited) or traced.follows == "no":
        return None
    return (
        f"{cls.__name__}.update takes no `probability`, so a late loss is weighted by the wrong "
        "one; add the parameter probability=None, and pass it on"
    )


def _how_means_change(tracer: Tracer) -> tuple[bool, bool]:
    """Whether the means can move, and whether they can adapt, as the traces show.

    With contexts the best arm is each round's own by default, so the second does not matter.
    """
    if (drawing := tracer.methods.get("draw_context")) and drawing.result[1] is not None:
        return True, False
    step, means = (tracer.methods[name].jaxpr for name in ("step", "mean_losses"))
    numbers = [False] * len(tracer.template.shapes)
    leaves = len(step.out_avals) - 1
    # After the numbers, the state and the round, `step` takes the arm and its randomness.
    of_play = [True] * (len(step.in_avals) - len(numbers) - leaves - 1)
    sources = jaxprs.forwarded(step)[:leaves]
    changes = [source != len(numbers) + leaf for leaf, source in enumerate(sources)]
    adapts = jaxprs.fixed_point(
        lambda state: jaxprs.depends(step, [*numbers, *state, False, *of_play])[:leaves],
        [False] * leaves,
    )
    return (
        jaxprs.depends(means, [*numbers, *changes, True])[0],
        jaxprs.depends(means, [*numbers, *adapts, False])[0],
    )


def _arms(env: Any) -> int | None:
    return getattr(env, "num_arms", None)


def _as_bits(randomness: RandomBits | Array) -> tuple:
    bits = randomness if isinstance(randomness, RandomBits) else RandomBits.from_key(randomness)
    return bits.run, jnp.asarray(bits.round).astype(jnp.int32)


def _as_key(randomness: RandomBits | Array) -> Array:
    return randomness.key() if isinstance(randomness, RandomBits) else randomness


def _as_arm(arm: Array) -> Array:
    """As an int32. A cast alone would turn NaN, 0.5 or 2^32 into arm 0."""
    with np.errstate(invalid="ignore"):
        whole = arm.astype(jnp.int32)
    if arm.dtype == jnp.int32:
        return whole
    return jnp.where(whole.astype(arm.dtype) == arm, whole, -1)


def _floats(value: Any) -> Array:
    return jnp.asarray(value).astype(float)


def _field(info: Any, name: str) -> Array:
    if hasattr(info, "_asdict"):
        info = info._asdict()
    fields = info if isinstance(info, dict) else getattr(info, "__dict__", {})
    if name not in fields:
        raise ValueError(
            f"cannot record {name!r}: the policy's info has {', '.join(fields) or 'no fields'}"
        )
    return jnp.asarray(fields[name])
