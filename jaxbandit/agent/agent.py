"""Choices and their losses, in any order and from any thread."""

import contextlib
import threading
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbandit.agent import inputs, storage
from jaxbandit.agent.choices import Choice, Ledger, Waiting
from jaxbandit.agent.steps import Packed, Steps
from jaxbandit.core import checks, compat, files, jaxprs
from jaxbandit.core.context import Context
from jaxbandit.core.pytree import named_leaves
from jaxbandit.core.settings import refuse_after_fork
from jaxbandit.data import Table
from jaxbandit.game.contract import check_interface
from jaxbandit.policies import calls
from jaxbandit.policies.base import ContextualPolicy


class Agent:
    """A policy, its state and its random numbers, for live use.

    Losses may come late and in any order, and the methods may be called from several threads. A
    call that raises leaves the agent as it was. The agent keeps the precision that JAX was set to
    when it was made. Agents of one kind of policy share their compiled code, so thousands are
    cheap. An agent can be copied and pickled.

    Args:
        policy: any policy, built in or your own, contextual or not.
        seed: with the losses and their order, it fixes every choice.
        arms: a name for each arm, by which `choose` and `learn` then know them.

    >>> agent = jb.Agent(jb.AutoINF(num_arms=3), seed=0, arms=["oslo", "lima", "pune"])
    >>> first, second = agent.choose(), agent.choose(available=["lima"])
    >>> second.name
    'lima'
    >>> agent.observe(second, loss=0.3)
    >>> agent.open_choices == (first,)
    True
    """

    def __init__(
        self, policy: Any, seed: int = 0, *, arms: Iterable[str | int] | None = None
    ) -> None:
        refuse_after_fork()
        check_interface("policy", policy)
        self._policy = policy
        self._seed = checks.integer("seed", seed, at_least=0, at_most=2**64 - 1)
        self._x64 = bool(jax.enable_x64.value)
        self._num_arms = getattr(policy, "num_arms", None)
        self._names = inputs.checked_names(arms, self._num_arms)
        self._ledger, self._lock = Ledger(self._names), threading.Lock()
        self._stamps: dict[str, str] = {}  # of the files that it was loaded from or saved to
        self._steps: dict[Context | None, Steps] = {}  # by the shapes of the context
        # The steps that made the packed state. A user's contextual policy has none until it has
        # seen a context, since the types of its state may depend on that.
        self._current: Steps | None = None
        self._packed: Packed = {}
        self._unpacked: tuple[Packed | None, Any] = None, None
        if not isinstance(policy, ContextualPolicy):
            self._turn_to(None)
        elif shapes := policy._context_shapes():
            self._turn_to(Context(*(shape and np.zeros(shape, _float()) for shape in shapes)))

    @property
    def policy(self) -> Any:
        return self._policy

    @property
    def arms(self) -> tuple:
        """The arms' names, or their numbers if they have none."""
        return self._names or tuple(range(self._num_arms or 0))

    @property
    def state(self) -> Any:
        """The policy's state after the losses so far."""
        with self._turn():
            if self._current is None:
                seed = jnp.array(divmod(self._seed, 2**32), jnp.uint32)
                key = jax.random.wrap_key_data(seed, impl="threefry2x32")
                return compat.initial_state(self._policy, jax.random.fold_in(key, 0))
            if self._unpacked[0] is not self._packed:
                state = jax.device_put(self._current.packing.unpack(self._packed))
                self._unpacked = self._packed, state
            return self._unpacked[1]

    @property
    def open_choices(self) -> tuple[Choice, ...]:
        """The choices that await their loss, oldest first."""
        with self._turn():
            return tuple(waiting.choice for waiting in self._ledger.open.values())

    def probabilities(
        self, context: Context | None = None, *, available: Iterable | None = None
    ) -> np.ndarray:
        """The distribution [K] of the next choice, given the arguments of `choose`."""
        with self._turn():
            context = self._shown(context, available)
            steps = self._turn_to(context)
            if steps.traced.follows == "no":
                raise ValueError(f"{self._name} has no closed-form distribution")
            return steps.probabilities(self._packed, context)

    def choose(
        self, context: Context | None = None, *, available: Iterable | None = None
    ) -> Choice:
        """Draw an arm. The choice stays open until it is observed or discarded.

        Args:
            context: what a contextual policy is shown. It is kept until the loss comes.
            available: the arms that may be played, by name or as a mask. By default all.
        """
        with self._turn():
            ledger, context = self._ledger, self._shown(context, available)
            self._check_horizon(ledger.chosen + ledger.learnt + 1)
            steps = self._turn_to(context)
            # A choice that was discarded has had no loss either.
            is_waiting = ledger.chosen > ledger.observed - ledger.learnt
            arm, probability = steps.choose(self._packed, ledger.chosen + 1, is_waiting, context)
            self._check_choice(steps, arm, probability, context)
            return ledger.add(arm, probability, steps.traced.learns_from(context))

    def observe(
        self, choice: Choice | int, loss: float | None = None, *, reward: float | None = None
    ) -> None:
        """Learn the loss of an open choice, given itself or its `id`. A reward is minus a loss."""
        with self._turn():
            waiting = self._ledger.find(choice)
            self._observe([waiting], inputs.loss_of(loss, reward))

    def discard(self, choice: Choice | int) -> None:
        """Close a choice whose loss will never come. The policy learns nothing from it."""
        with self._turn():
            del self._ledger.open[self._ledger.find(choice).choice.id]

    def expire(
        self, seconds: float, loss: float | None = None, *, reward: float | None = None
    ) -> tuple[Choice, ...]:
        """Close the choices that have waited at least this long, and return them.

        They are discarded, or if you give a `loss` or a `reward`, observed with it. Give one if it
        is the slow calls that get lost, or else slow arms will look good.
        """
        latest = time.time() - checks.number("seconds", seconds, at_least=0)
        with self._turn():
            overdue = [each for each in self._ledger.open.values() if each.made_at <= latest]
            if loss is not None or reward is not None:
                self._observe(overdue, inputs.loss_of(loss, reward))
            for waiting in overdue:
                self._ledger.open.pop(waiting.choice.id, None)
            return tuple(waiting.choice for waiting in overdue)

    def learn(self, log: Table) -> None:
        """Start warm: learn each decision of a log from `jb.read_table`, in order.

        The log's arms are matched to the agent's by name. The policy is told each row's propensity,
        and a contextual one is shown `log.contexts` as `context.shared`.
        """
        with self._turn():
            contexts = None
            if isinstance(self._policy, ContextualPolicy):
                shared = getattr(log, "contexts", None)
                contexts = Context(None if shared is None else np.asarray(shared, _float()))
            steps = self._turn_to(contexts and jax.tree.map(lambda rows: rows[0], contexts))
            feedback = inputs.feedback_of(log, self.arms, steps.traced.is_weighted)
            self._check_off_policy(steps, "a log's choices were not this agent's")
            self._check_horizon(self._ledger.chosen + self._ledger.learnt + len(feedback))
            packed, good = steps.learn(self._packed, feedback, contexts)
            if good < len(feedback):
                arm, loss, _ = feedback[good]
                raise self._unsound(int(arm), loss, f"in row {good + 1:,} of the log")
            self._packed = packed
            self._ledger.learnt += good
            self._ledger.observed += good

    def save(self, path: files.PathLike) -> None:
        """Write the agent, with its open choices, to an .npz file in one step.

        If something else has saved there since this agent did, or was loaded from there, that file
        is kept beside the new one, with a warning.
        """
        with self._turn():
            place = str(files.resolved(path))
            self._stamps[place], kept = storage.write(
                path, self._policy, *self._contents(), self._stamps.get(place)
            )
        if kept:
            warnings.warn(
                f"another agent has saved to {path} since this one loaded or saved it; its file is "
                f"kept as {kept.name}. Give each process a file of its own",
                stacklevel=2,
            )

    @classmethod
    def load(cls, path: files.PathLike, policy: Any = None) -> Self:
        """The agent that was saved. It makes the choices that that one would have, with new ids.

        A built-in policy is rebuilt from the file. One with code of your own (a class, a schedule,
        the parts of `HTSPM`) must be passed as `policy`, built as before.
        """
        refuse_after_fork()
        saved = storage.Saved(path)
        account = saved.account
        named = {"arms": account["arms"]} if account.get("arms") else {}
        with jax.enable_x64(account["x64"]):
            agent = cls(saved.policy(policy), account["seed"], **named)
            agent._restore(saved.arrays, account, str(path))
        agent._stamps[str(files.resolved(path))] = saved.stamp
        return agent

    def __getstate__(self) -> tuple:
        with self._turn():
            # What is left out cannot be pickled, and is made anew from the contents.
            rebuilt = "_lock", "_ledger", "_steps", "_current", "_packed", "_unpacked"
            attributes = {name: x for name, x in vars(self).items() if name not in rebuilt}
            return attributes | {"_stamps": dict(self._stamps)}, *self._contents()

    def __setstate__(self, contents: tuple) -> None:
        attributes, state, account = contents
        with jax.enable_x64(account["x64"]):
            Agent.__init__(self, attributes["_policy"], account["seed"], arms=account["arms"])
            self._restore(state, account, "the pickle")
        vars(self).update(attributes)

    def __repr__(self) -> str:
        counts = f"{self._ledger.observed:,} observed, {len(self._ledger.open):,} open"
        return f"<Agent of {self._policy!r}: {counts}>"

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

    def _shown(self, context: Context | None, available: Iterable | None) -> Context | None:
        names = () if available is None else self.arms
        shown = inputs.shown_context(context, available, names, self._num_arms)
        return calls.seen_by(isinstance(self._policy, ContextualPolicy), shown)

    def _turn_to(self, context: Context | None) -> Steps:
        """The steps for contexts like this one. The state is packed for them from now on."""
        shapes = context and jaxprs.like(context)
        if shapes not in self._steps:
            self._steps[shapes] = Steps(self._policy, self._seed, shapes)
        steps, current = self._steps[shapes], self._current
        if current is None:
            self._packed = steps.start()
        elif steps is not current and steps.packing != current.packing:
            self._packed = steps.packing.pack(current.packing.unpack(self._packed))
        self._current = steps
        return steps

    def _observe(self, choices: Sequence[Waiting], loss: float) -> None:
        """Learn that each of these lost `loss`, or if one cannot be learnt, none."""
        ledger, before = self._ledger, (self._current, self._packed)
        try:
            for count, (choice, observed, _, context) in enumerate(choices):
                steps = self._turn_to(context)
                if observed != ledger.observed + count:
                    self._check_off_policy(
                        steps,
                        f"choice {choice.id} is late, for another loss has come since it was made",
                        ". Discard it, and observe each choice before the next",
                    )
                self._packed, is_sound = steps.update(
                    self._packed, choice.arm, loss, choice.probability, context
                )
                if not is_sound:
                    raise self._unsound(choice.arm, loss, "so the choice stays open")
        except BaseException:
            self._current, self._packed = before
            raise
        ledger.observed += len(choices)
        for waiting in choices:
            del ledger.open[waiting.choice.id]

    def _check_horizon(self, rounds: int) -> None:
        if rounds > checks.MAX_HORIZON:
            checks.horizon(rounds)
        if hasattr(self._policy, "check_horizon"):
            self._policy.check_horizon(rounds)

    def _check_choice(
        self, steps: Steps, arm: int, probability: float | None, context: Context | None
    ) -> None:
        if not 0 <= arm < (self._num_arms or np.inf):
            last = self._num_arms and self._num_arms - 1
            checks.integer(f"the arm from {self._name}.select", arm, at_least=0, at_most=last)
        if context is None or context.available is None:
            return
        if not context.available[arm] or not (probability is None or probability > 0):
            raise ValueError(
                f"{self._name} chose no available arm; its select must keep to context.available, "
                "and its probabilities must not be 0 on all of those arms"
            )
        if steps.warning:
            warnings.warn(steps.warning, stacklevel=3)

    def _check_off_policy(self, steps: Steps, reason: str, advice: str = "") -> None:
        if steps.refusal is not None:
            raise ValueError(f"{reason}: {steps.refusal}{advice}")
        if steps.warning:
            warnings.warn(steps.warning, stacklevel=4)

    def _unsound(self, arm: int, loss: float, detail: str) -> ValueError:
        causes = getattr(self._policy, "failure_causes", "a non-finite state")
        return ValueError(
            f"{self._name} cannot go on from a loss of {loss:g} on arm {arm}, {detail}; "
            f"possible causes: {causes}"
        )

    def _contents(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """The state's arrays by name, and the rest of the agent but its policy, for JSON."""
        account: dict[str, Any] = {"seed": self._seed, "x64": self._x64, "arms": self._names}
        account |= self._ledger.account()
        if self._current is None:
            return {}, account
        if shapes := self._current.traced.learns_from(self._current.context):
            account["context"] = [None if x is None else [x.dtype.name, x.shape] for x in shapes]
        state = self._current.packing.unpack(self._packed, keys_as_words=True)
        return named_leaves(state), account

    def _restore(self, arrays: dict, account: dict[str, Any], source: str) -> None:
        """Give a new agent the `_contents` of another."""
        if parts := account.get("context"):
            self._turn_to(Context(*(part and np.zeros(part[1], part[0]) for part in parts)))
        self._ledger.restore(account)
        if self._current is not None:
            packing = self._current.packing
            like = packing.structure.unflatten(packing.words)
            self._packed = packing.pack(storage.state_from(arrays, like, source))


def _float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(float)
