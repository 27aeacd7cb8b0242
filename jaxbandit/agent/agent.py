"""Choices and their losses, in any order and from any thread."""

import contextlib
import operator
import threading
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxbandit.agent import storage
from jaxbandit.agent.steps import Steps
from jaxbandit.core import checks
from jaxbandit.core.files import PathLike
from jaxbandit.core.settings import refuse_after_fork


class Choice(NamedTuple):
    """An arm to play. Hand it, or its `id`, back to `Agent.observe` with the loss."""

    arm: int
    probability: float | None  # None if the policy's distribution has no closed form
    id: int  # counts the agent's choices from 1


class Agent:
    """A policy, its state and its random numbers, for live use.

    Losses may come late and in any order, and the methods may be called from several threads. A
    call that raises leaves the agent as it was. The agent keeps the precision that JAX was set to
    when it was made.

    Args:
        policy: any policy, built in or your own.
        seed: with the losses and their order, it fixes every choice.

    >>> agent = jb.Agent(jb.BonusINF(num_arms=2, epsilon=2.0, sigma=1.0), seed=0)
    >>> first, second = agent.choose(), agent.choose()
    >>> agent.observe(second, loss=0.3)
    >>> agent.open_choices == (first,)
    True
    """

    def __init__(self, policy: Any, seed: int = 0) -> None:
        self._policy = policy
        self._seed = checks.integer("seed", seed, at_least=0, at_most=2**64 - 1)
        self._x64 = bool(jax.enable_x64.value)
        refuse_after_fork()
        self._steps = Steps(policy, self._seed)
        self._state = self._steps.start()
        self._chosen = self._observed = 0
        # By id: each choice that awaits its loss, and how many losses had come before it was made.
        self._open: dict[int, tuple[Choice, int]] = {}
        self._lock = threading.Lock()

    @property
    def policy(self) -> Any:
        return self._policy

    @property
    def state(self) -> Any:
        """The policy's state after the losses so far."""
        return self._state

    @property
    def open_choices(self) -> tuple[Choice, ...]:
        """The choices that await their loss, oldest first."""
        with self._lock:
            return tuple(choice for choice, _ in self._open.values())

    def probabilities(self) -> np.ndarray:
        """The distribution [K] of the next choice."""
        if self._steps.traced.follows == "no":
            raise ValueError(f"{self._name} has no closed-form distribution")
        with self._turn():
            return np.array(self._steps.choose(self._state, 0)[1])

    def choose(self) -> Choice:
        """Draw an arm. The choice stays open until it is observed or discarded."""
        with self._turn():
            number = checks.horizon(self._chosen + 1)
            if hasattr(self._policy, "check_horizon"):
                self._policy.check_horizon(number)
            arm, p = jax.device_get(self._steps.choose(self._state, number))
            arms = len(p) if p is not None else getattr(self._policy, "num_arms", None)
            last = arms and arms - 1
            arm = checks.integer(f"the arm from {self._name}.select", arm, at_least=0, at_most=last)
            choice = Choice(arm, None if p is None else float(p[arm]), number)
            self._chosen, self._open[number] = number, (choice, self._observed)
            return choice

    def observe(self, choice: Choice | int, loss: float) -> None:
        """Learn the loss of an open choice, given itself or its `id`."""
        with self._turn():
            choice, observed_before = self._find(choice)
            loss = checks.loss(loss)
            if observed_before != self._observed:
                self._check_late(choice)
            if self._steps.traced.is_weighted:
                checks.probability(choice.probability)
            state, is_sound = self._steps.update(self._state, choice.arm, loss, choice.probability)
            if not is_sound:
                causes = getattr(self._policy, "failure_causes", "a non-finite state")
                raise ValueError(
                    f"{self._name} cannot go on from a loss of {loss:g} on arm {choice.arm}, so "
                    f"the choice stays open; possible causes: {causes}"
                )
            self._state, self._observed = state, self._observed + 1
            del self._open[choice.id]

    def discard(self, choice: Choice | int) -> None:
        """Close a choice whose loss will never come. The policy learns nothing from it."""
        with self._turn():
            del self._open[self._find(choice)[0].id]

    def save(self, path: PathLike) -> None:
        """Write the agent, with its open choices, to an .npz file in one step."""
        with self._turn():
            account = {
                "seed": self._seed,
                "x64": self._x64,
                "chosen": self._chosen,
                "observed": self._observed,
                "open": [[*choice, observed] for choice, observed in self._open.values()],
            }
            storage.write(path, self._policy, self._state, account)

    @classmethod
    def load(cls, path: PathLike, policy: Any = None) -> Self:
        """The agent that was saved, which goes on as it would have.

        A built-in policy is rebuilt from the file. One with code of your own (a class, a schedule,
        the parts of `HTSPM`) must be passed as `policy`, built as before.
        """
        refuse_after_fork()
        saved = storage.Saved(path)
        account = saved.account
        with jax.enable_x64(account["x64"]):
            if policy is None:
                policy = saved.rebuild_policy()
            else:
                saved.check_policy(policy)
            agent = cls(policy, account["seed"])
            agent._state = saved.state(like=agent._state)
        agent._chosen, agent._observed = account["chosen"], account["observed"]
        for arm, probability, number, observed in account["open"]:
            agent._open[number] = Choice(arm, probability, number), observed
        return agent

    def __repr__(self) -> str:
        return f"<Agent of {self._policy!r}: {self._observed:,} observed, {len(self._open):,} open>"

    @property
    def _name(self) -> str:
        return type(self._policy).__name__

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        # Before the lock, which another thread may have held at the fork.
        refuse_after_fork()
        # JAX's precision can differ from thread to thread.
        with self._lock, jax.enable_x64(self._x64):
            yield

    def _check_late(self, choice: Choice) -> None:
        if self._steps.refusal is not None:
            raise ValueError(
                f"choice {choice.id} is late, for another loss has come since it was made: "
                f"{self._steps.refusal}. Discard it, and observe each choice before the next"
            )
        if self._steps.warning:
            warnings.warn(self._steps.warning, stacklevel=3)

    def _find(self, choice: Choice | int) -> tuple[Choice, int]:
        try:
            number = operator.index(choice.id if isinstance(choice, Choice) else choice)
        except TypeError:
            raise ValueError(
                f"choice must be what choose() returned, or its id, got {choice!r:.80}"
            ) from None
        entry = self._open.get(number)
        if entry is None and 1 <= number <= self._chosen:
            raise ValueError(f"choice {number} was already observed or discarded")
        if entry is None or (isinstance(choice, Choice) and choice != entry[0]):
            raise ValueError(
                f"this agent did not make choice {choice}; it is another agent's, or was made "
                "after the save that this one was loaded from"
            )
        return entry
