"""Splitting a round by how often its parts change."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxbandit.engine.graph import Graph, Value
from jaxbandit.engine.operations import ELEMENTWISE_COSTS, VIEWS

_NEVER, _ONCE, _AHEAD, _EACH = range(4)
_CHEAP = 6


class Stages(NamedTuple):
    once: Graph  # from the fixed inputs
    ahead: Graph  # from (the results of `once`, the round): no state, so many rounds at a time
    each: Graph  # from (the results of both, the state), to the next state


def split(round: Graph, fixed: Sequence[Value], clock: Value, cheap: int = _CHEAP) -> Stages:
    """The other inputs of `round` are its state. Up to `cheap` steps are left to their reader."""
    state = [value for value in round.inputs if value is not clock and value not in fixed]
    level = dict.fromkeys(fixed, _ONCE) | {clock: _AHEAD} | dict.fromkeys(state, _EACH)
    # For a value that is a few cheap steps from one other: that one, and the count of steps.
    origins: dict[Value, tuple[Value, int]] = {}
    for equation in round.equations:
        own = max((level.get(value, _NEVER) for value in equation.inputs), default=_NEVER)
        level.update(dict.fromkeys(equation.outputs, _EACH if equation.has_effects else own))
        varying = {value for value in equation.inputs if level.get(value, _NEVER) > _NEVER}
        cost = 0 if equation.name in VIEWS else ELEMENTWISE_COSTS.get(equation.name, _CHEAP + 1)
        if len(varying) == 1 and cost <= min(cheap, 1):
            (value,) = varying
            origin, steps = origins.get(value, (value, 0))
            origins[equation.outputs[0]] = (
                (origin, steps + cost) if steps + cost <= cheap else (value, cost)
            )

    handed: dict[int, dict[Value, None]] = {_ONCE: {}, _AHEAD: {}}

    def hand_over(values: Sequence[Value], user: int) -> None:
        for value in values:
            if _NEVER < (own := level.get(value, _NEVER)) < user:
                # Each value handed over is a kernel, which would repeat all the work before it.
                handed[own][origins.get(value, (value,))[0]] = None

    for equation in round.equations:
        user = _EACH if equation.has_effects else level[equation.outputs[0]]
        hand_over(equation.inputs, user)
    hand_over(round.outputs, _EACH)
    once, ahead = handed.values()
    return Stages(
        round.between(fixed, once, effects=False),
        round.between([*once, clock], ahead, effects=False),
        round.between([*once, *ahead, *state], round.outputs),
    )
