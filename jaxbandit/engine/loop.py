"""What the engine is given."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit.core import jaxprs
from jaxbandit.numerics.named import name_of

_COUNT = jax.ShapeDtypeStruct((), jnp.int32)


class Loop(Protocol):
    """Three pure functions for one run. Loops that compare equal share their compiled programs.

    The engine computes `carry = start(inputs)`, then `carry = step(inputs, round, carry)` for
    rounds 1, 2, ..., and takes a `snapshot` after the rounds that it is asked for.
    """

    @property
    def inputs(self) -> Any:
        """The shapes of one run's inputs, which never change."""

    def __hash__(self) -> int: ...

    def start(self, inputs: Any) -> Any: ...

    def step(self, inputs: Any, round: Array, carry: Any) -> Any: ...

    def snapshot(self, inputs: Any, round: Array, carry: Any) -> dict[str, Array]: ...


class LoopTrace(NamedTuple):
    """The jaxprs of a loop's functions, and the shapes of what they give."""

    start: Any
    step: Any
    snapshot: Any
    carry: Any
    fields: dict[str, Any]


class Footprint(NamedTuple):
    """What one run asks of a device."""

    working_bytes: int  # about how much memory a round keeps busy
    bytes_ahead: int = 0  # for each round that is prepared ahead
    longest_sum: int = 0  # the most numbers that one reduction takes in every round
    runs_first: bool = False  # on a CPU, whether the round is mostly matrix products
    table_bytes: int = 0  # of what the runs of a block can share, if they share their inputs


def trace_loop(loop: Loop) -> LoopTrace:
    return _trace_loop(loop, jax.enable_x64.value)


@functools.lru_cache(maxsize=128)
def _trace_loop(loop: Loop, x64: bool) -> LoopTrace:
    start, carry = jax.make_jaxpr(loop.start, return_shape=True)(loop.inputs)
    arguments = loop.inputs, _COUNT, jaxprs.like(carry)
    snapshot, fields = jax.make_jaxpr(loop.snapshot, return_shape=True)(*arguments)
    step = jax.make_jaxpr(loop.step)(*arguments)
    return LoopTrace(start, step, snapshot, jaxprs.like(carry), jaxprs.like(fields))


def differs_between_runs(loop: Loop, inputs: Any) -> list[bool]:
    """For each leaf of a block's inputs, whether it has a last axis of runs, or all share it.

    Tables may follow the loop's own inputs, and all the runs share those.
    """
    leaves, declared = jax.tree.leaves(inputs), jax.tree.leaves(loop.inputs)
    pairs = zip(leaves, declared + leaves[len(declared) :], strict=True)
    return [leaf.ndim > of_one_run.ndim for leaf, of_one_run in pairs]


def vmap_changes(name: str, values: Any) -> bool:
    """Whether an operation on these values draws other numbers under `jax.vmap` than alone.

    JAX's "rbg" generators draw for the whole batch from its first key.
    """
    return name == "rng_bit_generator" or (
        name in ("random_bits", "random_split", "random_fold_in", "random_gamma")
        and any(jaxprs.is_key(value) and "rbg" in str(value.dtype) for value in values)
    )


def can_vmap(jaxpr: Any) -> bool:
    """Whether `jax.vmap` keeps the meaning. If not, the runs are played one after another.

    It takes every branch of a cond for every run, and steps a loop for runs that have left it. A
    `while` in there would be given values that it may never finish with.
    """

    def is_not_a_solver(equation: Any) -> bool:
        return name_of(equation) != "solver"

    def holds_a_while(equation: Any) -> bool:
        inside = (jaxprs.walk(body, is_not_a_solver) for body in jaxprs.inner(equation))
        return any(each.primitive.name == "while" for body in inside for each in body)

    return not any(
        vmap_changes(equation.primitive.name, (each.aval for each in equation.invars))
        or (equation.primitive.name in ("cond", "while") and holds_a_while(equation))
        for equation in jaxprs.walk(jaxpr)
    )
