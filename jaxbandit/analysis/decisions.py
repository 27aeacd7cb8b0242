"""A log's decisions in the terms of the policy that is to be judged."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxbandit.core import checks
from jaxbandit.data.sheet import listed
from jaxbandit.data.table import Table


class CannotAnswerError(ValueError):
    """The log lacks what the question needs, though the question is well put."""


class Decisions(NamedTuple):
    """Each array has the log's rows on its first axis."""

    names: tuple[str, ...]  # of the policy's arms
    arms: np.ndarray  # as the policy numbers them, and -1 for an arm that it does not have
    losses: np.ndarray
    propensities: np.ndarray
    contexts: np.ndarray | None

    @property
    def unplayed(self) -> np.ndarray:
        """The policy's arms that the log has no row of."""
        return np.setdiff1d(np.arange(len(self.names)), np.unique(self.arms))

    def never_played(self, arm: int) -> str:
        return f"the logger never played the arm {self.names[arm]!r}, so its loss is unknown"


def decisions_of(log: Any, arms: Iterable[str | int] | None, num_arms: int | None) -> Decisions:
    """`arms` names the policy's arms, of which there are `num_arms` if the policy says."""
    if not isinstance(log, Table) or log.log is None:
        raise ValueError(
            'evaluate takes a log of decisions, from jb.read_table(source, log=["arm", "loss", '
            '"propensity"]); for a table of every arm\'s loss, simulate on jb.Bootstrap(table)'
        )
    if log.log.propensities is None:
        raise CannotAnswerError(
            "the log has no propensities, the probabilities with which its arms were chosen, so a "
            "good arm cannot be told from one that was chosen at good times. Name their column, or "
            f"if the logger chose uniformly at random, add one that holds 1/{len(log.names)}"
        )
    played = np.asarray(log.log.arms)
    losses = checks.array("the log's losses", log.log.losses, "rows")
    propensities = checks.array("the log's propensities", log.log.propensities, "rows")
    is_arm = played.dtype.kind in "iu" and played.min() >= 0 and played.max() < len(log.names)
    if not (is_arm and played.shape == losses.shape == propensities.shape):
        raise ValueError("each row of a log needs an index into its names, a loss and a propensity")
    checks.probability(propensities.min())
    checks.probability(propensities.max())

    names = _names(log, arms, num_arms)
    numbers = {_plain(name): number for number, name in enumerate(names)}
    matched = np.array([numbers.get(_plain(name), -1) for name in log.names], np.int32)
    if matched.max() < 0:
        raise ValueError(
            f"none of the arms {listed(names)} is in the log, whose arms are {listed(log.names)}"
        )
    return Decisions(names, matched[played], losses, propensities, log.contexts)


def is_numbered(log: Table) -> bool:
    """Whether the log's arms have an order of their own, and not that of their first rows."""
    return all(re.fullmatch(r"-?\d+", _plain(name)) for name in log.names)


def _names(log: Table, arms: Iterable[str | int] | None, num_arms: int | None) -> tuple[str, ...]:
    if arms is None:
        count = num_arms or len(log.names)
        numbers = tuple(map(str, range(count)))
        if set(map(_plain, log.names)) <= set(numbers):
            return numbers
        if count != len(log.names):
            reason = ". The log cannot judge an arm that the logger never played"
            raise ValueError(
                f"the policy has {count} arms, but the log has {len(log.names)} "
                f"({listed(log.names)}); say which the policy's are with arms=[...]"
                + reason
                * (count > len(log.names))
            )
        return log.names
    if not isinstance(arms, Iterable) or isinstance(arms, str | set | frozenset):
        raise ValueError(f"arms must list the names of the policy's arms, got {arms!r:.80}")
    names = tuple(map(str, arms))
    if len(set(map(_plain, names))) < len(names):
        raise ValueError(f"arms must all have different names, got {listed(names)}")
    if num_arms not in (None, len(names)):
        raise ValueError(f"arms has {len(names)} names, but the policy has {num_arms} arms")
    return names


def _plain(name: str) -> str:
    """A column of floats names the arm 2 as "2.0"."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", name)
