"""Splitting a round by how often its parts change.

before:  each round:  state + log(sigma) * noise(key, round)
after:   once:  s = log(sigma);  for many rounds at a time:  n = s * noise(key, round)
         each round:  state + n
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxbandit.engine.loop import vmap_changes
from jaxbandit.engine.trace.graph import Equation, Graph, Value, needs_real_values
from jaxbandit.engine.trace.operations import ELEMENTWISE_COSTS, VIEWS

# How often a value must be computed. A constant needs no stage.
_NEVER, _ONCE, _AHEAD, _EACH = range(4)
_CHEAP = 6


class Stages(NamedTuple):
    once: Graph  # from the fixed inputs
    ahead: Graph  # from (the results of `once`, the round). It reads no state.
    each: Graph  # from (the results of both, the state), to the next state


def split(step: Graph, fixed: Sequence[Value], round: Value, cheap: int = _CHEAP) -> Stages:
    """The other inputs of `step` are its state.

    A later stage repeats up to `cheap` operations if that spares storing one more value for it.
    """
    state = [value for value in step.inputs if value is not round and value not in fixed]
    stage = dict.fromkeys(fixed, _ONCE) | {round: _AHEAD} | dict.fromkeys(state, _EACH)
    # For a value that is a few cheap operations from one other: that one, and their count.
    origins: dict[Value, tuple[Value, int]] = {}
    stages = []
    for equation in step.equations:
        latest = max((stage.get(value, _NEVER) for value in equation.inputs), default=_NEVER)
        if equation.has_effects or (latest == _AHEAD and not _can_run_ahead(equation)):
            latest = _EACH
        stages.append(latest)
        stage.update(dict.fromkeys(equation.outputs, latest))
        varying = {value for value in equation.inputs if stage.get(value, _NEVER) > _NEVER}
        cost = 0 if equation.name in VIEWS else ELEMENTWISE_COSTS.get(equation.name, _CHEAP + 1)
        if len(varying) == 1 and cost <= min(cheap, 1):
            (value,) = varying
            origin, count = origins.get(value, (value, 0))
            origins[equation.outputs[0]] = (
                (origin, count + cost) if count + cost <= cheap else (value, cost)
            )

    handed: dict[int, dict[Value, None]] = {_ONCE: {}, _AHEAD: {}}

    def hand_over(values: Sequence[Value], reader: int) -> None:
        for value in values:
            if _NEVER < (maker := stage.get(value, _NEVER)) < reader:
                # Each value handed over is a kernel, which would repeat all the work before it.
                handed[maker][origins.get(value, (value,))[0]] = None

    for equation, reader in zip(step.equations, stages, strict=True):
        hand_over(equation.inputs, reader)
    hand_over(step.outputs, _EACH)
    once, ahead = handed.values()
    return Stages(
        step.between(fixed, once, effects=False),
        step.between([*once, round], ahead, effects=False),
        step.between([*once, *ahead, *state], step.outputs),
    )


def _can_run_ahead(equation: Equation) -> bool:
    """The rounds ahead go through `jax.vmap`, and the last of them may never be played."""
    changes = any(vmap_changes(each.name, each.inputs) for each in equation.walk())
    return not (changes or needs_real_values(equation))
