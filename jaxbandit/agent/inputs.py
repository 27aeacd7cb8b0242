"""What a service hands to an agent, checked and put in the policy's terms."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxbandit.core import checks
from jaxbandit.core.context import Context, among, checked_context
from jaxbandit.data import Table


def checked_names(arms: Iterable[str | int] | None, num_arms: int | None) -> tuple | None:
    if arms is None:
        return None
    is_listed = isinstance(arms, Iterable) and not isinstance(arms, str | set | frozenset)
    names = tuple(x.item() if isinstance(x, np.generic) else x for x in arms) if is_listed else ()
    if not names or not all(isinstance(name, str | int | float) for name in names):
        raise ValueError(f"arms must be a list of names, each text or a number, got {arms!r:.80}")
    if len(set(map(str, names))) < len(names):
        raise ValueError(f"arms must all have different names, got {names!r:.200}")
    if num_arms not in (None, len(names)):
        raise ValueError(f"arms has {len(names)} names, but the policy has {num_arms} arms")
    return names


def shown_context(
    context: Context | None, available: Any, names: Sequence, num_arms: int | None
) -> Context | None:
    """One context from both arguments of `choose`, as a copy in working precision."""
    if context is None and available is None:
        return None
    context = checked_context(Context() if context is None else context, num_arms)
    if available is not None:
        context = among(context, _mask(available, names))
    with np.errstate(over="ignore"):
        context = jax.tree.map(
            lambda x: np.array(x, jax.dtypes.canonicalize_dtype(x.dtype)), context
        )
    return checked_context(context, num_arms)


def _mask(available: Any, names: Sequence) -> np.ndarray:
    if isinstance(available, str) or not isinstance(available, Iterable):
        raise ValueError(f"available must be a list of arms, got {available!r:.80}")
    given = [x.item() if hasattr(x, "item") else x for x in available]
    if given and all(isinstance(each, bool) for each in given):
        return checked_context(Context(available=given), len(names)).available
    if unknown := set(given).difference(names):
        raise ValueError(f"there is no arm {unknown.pop()!r}; the arms are {names!r:.200}")
    wanted = set(given)
    return np.array([name in wanted for name in names])


def loss_of(loss: float | None, reward: float | None) -> float:
    if reward is not None and loss is None:
        loss = -checks.number("reward", reward)
    elif reward is not None or loss is None:
        raise ValueError("give either loss= or reward=, which is minus the loss")
    return float(checks.loss(loss))


def feedback_of(log: Table, names: Sequence, needs_propensities: bool) -> np.ndarray:
    """A row of (arm, loss, probability) for each decision, with the arms matched by name."""
    if not isinstance(log, Table) or log.log is None:
        raise ValueError(
            'learn takes a log of decisions, from jb.read_table(source, log=["arm", "loss", '
            '"propensity"]); a wide table does not say which arm was chosen'
        )
    numbers = {str(name): number for number, name in enumerate(names)}
    if unknown := [name for name in log.names if str(name) not in numbers]:
        raise ValueError(
            f"the log has an arm {unknown[0]!r}, but the agent's arms are {names!r:.200}; give it "
            "the log's names, as in jb.Agent(policy, arms=log.names)"
        )
    arms, losses, propensities = log.log
    checks.loss(np.abs(losses).max())
    if propensities is None:
        propensities = (np.bincount(arms) / len(arms))[arms]
        if needs_propensities:
            warnings.warn(
                "the log has no propensities, so each arm's share of the rows stands in for them. "
                "That is right only if the logger chose with the same probabilities in every row",
                stacklevel=3,
            )
    arms = np.array([numbers[str(name)] for name in log.names])[arms]
    return np.stack([arms, losses, propensities], 1).astype(jax.dtypes.canonicalize_dtype(float))
