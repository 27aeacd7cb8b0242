"""Several policies or environments of one shape, as one batch."""

from collections.abc import Iterable
from typing import Any

from jaxbandit.game.numbers import shape_of


class Stack(tuple):
    """Policies, or environments, that `simulate` plays side by side. Made by `jb.stack`."""


def stack(members: Iterable[Any]) -> Stack:
    """Batch policies, or environments, that differ only in their numbers.

    `simulate` compiles once for the whole stack, and its result gains a leading axis of instances.

    >>> policies = jb.stack(jb.BonusINF(2, epsilon, sigma=1.0) for epsilon in (1.2, 1.5, 2.0))
    >>> jb.simulate(policies, jb.Stochastic([0.0, 0.5]), horizon=10, runs=4).regret.shape
    (3, 4, 10)
    """
    members = Stack(members)
    if not members:
        raise ValueError("jb.stack needs at least one policy or environment, got none")
    first = shape_of(members[0])
    for index, member in enumerate(members):
        if shape_of(member) != first:
            raise ValueError(
                f"members of a stack must differ only in their numbers, but member {index} is "
                f"{member!r:.200} and member 0 is {members[0]!r:.200}; classes, array shapes, "
                "functions and which optional arguments are set must agree. jb.sweep takes a mix"
            )
    return members
