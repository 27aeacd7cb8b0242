"""An agent's choices: their ids, and those that await their loss."""

import operator
import secrets
import time
from typing import Any, NamedTuple

import numpy as np

from jaxbandit.core.context import Context

# An id is the count of choices plus a multiple of this, which is drawn anew at each load. It stays
# under 2^53, so that JSON and spreadsheets keep it whole.
_COUNTS, _MULTIPLES = 2**31, 2**22


class _Fields(NamedTuple):
    arm: int
    probability: float | None
    id: int


class Choice(_Fields):
    """An arm to play. Hand it, or its `id`, back to `Agent.observe` with the loss.

    Attributes:
        arm: the arm's number, from 0.
        probability: the one that it had, or None if the policy's distribution has no closed form.
        id: it counts a new agent's choices from 1. After a load, ids are large numbers that no
            earlier choice can be mistaken for.
        name: the arm's name, or its number if the agent has no names.
    """

    # These are no fields, so that a choice still unpacks as three values.
    name: Any = None
    _maker: str | None = None


class Waiting(NamedTuple):
    """A choice that awaits its loss."""

    choice: Choice
    observed: int  # how many losses had come before it was made
    made_at: float  # in seconds since 1970
    context: Context | None  # for a contextual policy


class Ledger:
    """The counts of an agent's choices and losses, and the choices that are open."""

    def __init__(self, names: tuple | None) -> None:
        self.chosen = self.observed = self.learnt = 0  # `learnt` counts the rows of logs
        self.open: dict[int, Waiting] = {}
        self._names, self._maker = names, secrets.token_hex(8)
        self._offset = self._chosen_before = 0

    def add(self, arm: int, probability: float | None, context: Context | None) -> Choice:
        self.chosen += 1
        choice = self._choice(arm, probability, self._offset + self.chosen, self._maker)
        self.open[choice.id] = Waiting(choice, self.observed, time.time(), context)
        return choice

    def find(self, choice: Choice | int) -> Waiting:
        try:
            number = operator.index(choice.id if isinstance(choice, Choice) else choice)
        except TypeError:
            raise ValueError(
                f"choice must be what choose() returned, or its id, got {choice!r:.80}"
            ) from None
        waiting = self.open.get(number)
        maker = waiting.choice._maker if waiting else self._maker
        is_foreign = isinstance(choice, Choice) and choice._maker not in (None, maker) and maker
        if waiting and not is_foreign and (choice == waiting.choice or choice == number):
            return waiting
        if (
            not (waiting or is_foreign)
            and self._chosen_before < number - self._offset <= self.chosen
        ):
            raise ValueError(f"choice {number} was already observed or discarded")
        doubt = ""
        if not waiting and 1 <= number % _COUNTS <= self._chosen_before:
            doubt = ", or already observed or discarded it"
        raise ValueError(
            f"this agent did not make choice {number}{doubt}; it may be another agent's, or made "
            "after the save that this one was loaded from"
        )

    def account(self) -> dict[str, Any]:
        """All of it, for JSON."""
        return {
            "chosen": self.chosen,
            "observed": self.observed,
            "learnt": self.learnt,
            "open": [
                [
                    *each.choice,
                    each.observed,
                    each.made_at,
                    each.choice._maker,
                    _listed(each.context),
                ]
                for each in self.open.values()
            ],
        }

    def restore(self, account: dict[str, Any]) -> None:
        """Go on from an `account`. The agent that gave it may have made more choices since."""
        self.chosen = self._chosen_before = account["chosen"]
        self.observed, self.learnt = account["observed"], account.get("learnt", 0)
        self._offset = _COUNTS * (1 + secrets.randbelow(_MULTIPLES - 1))
        for arm, probability, number, observed, *since_version_2 in account["open"]:
            made_at, maker, context = since_version_2 or (time.time(), None, None)
            choice = self._choice(arm, probability, number, maker)
            self.open[number] = Waiting(choice, observed, made_at, _unlisted(context))

    def _choice(self, arm: int, probability: float | None, id: int, maker: str | None) -> Choice:
        choice = Choice(arm, probability, id)
        choice.name, choice._maker = self._names[arm] if self._names else arm, maker
        return choice


def _listed(context: Context | None) -> list | None:
    if context is None:
        return None
    return [None if part is None else [part.dtype.name, part.tolist()] for part in context]


def _unlisted(parts: list | None) -> Context | None:
    if parts is None:
        return None
    return Context(*(part and np.array(part[1], part[0]) for part in parts))
