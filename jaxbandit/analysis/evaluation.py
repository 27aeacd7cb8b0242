"""`evaluate`: how a policy would have done, judged from a log of another's decisions."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxbandit.analysis import fixed_policy, replay
from jaxbandit.analysis.decisions import CannotAnswerError, Decisions, decisions_of, is_numbered
from jaxbandit.analysis.loss_model import LossModel
from jaxbandit.analysis.meaning import MEANINGS, Meaning
from jaxbandit.analysis.weighted import WeightedMean, weighted_mean
from jaxbandit.core import checks, display
from jaxbandit.core.context import Context
from jaxbandit.core.settings import compiled_settings
from jaxbandit.data.sheet import listed
from jaxbandit.data.table import Table
from jaxbandit.game.contract import TracedPolicy, check_interface, trace_policy
from jaxbandit.game.sharing import Shared, trace_together
from jaxbandit.policies.base import ContextualPolicy

Estimator = Literal["self-normalised", "plain", "doubly robust"]

_FEW_ROWS = 30
# The weights should average 1. They are doubted if they miss by this much, and by more than chance.
_WEIGHT_SLACK, _WEIGHT_LEVEL = 0.1, 0.9999


class FailedRunError(ValueError):
    """The policy could not go on from a row of the log."""


@dataclasses.dataclass(frozen=True, repr=False)
class Evaluation:
    """What `evaluate` returns. It prints as sentences.

    Attributes:
        mean, low, high: the policy's loss a round, and the ends of its confidence interval.
        effective_rows: how many rows of equal weight the estimate is worth.
        rounds: of a replay, the rows that a run kept on average. `mean` is the loss over that many
            rounds of live play from a cold start. It is None for a fixed state.
        arms: the names that the policy's arms were taken to have.
        method, level: "replay" or the estimator, and the confidence of the interval.
        notes: any reasons to doubt the estimate. Each was also given as a warning.
    """

    mean: float
    low: float
    high: float
    effective_rows: float
    rounds: float | None
    arms: tuple[str, ...]
    method: str
    level: float
    notes: tuple[str, ...]
    _meaning: Meaning = MEANINGS["losses"]

    def __repr__(self) -> str:
        how = f"The state was held fixed, and the estimate is the {self.method} one"
        if self.rounds is not None:
            how = f"The policy was replayed from a cold start for about {self.rounds:,.0f} rounds"
        if self._meaning.is_gain:
            how = f"That is a mean {self._meaning.noun} of {0.0 - self.mean:.6g}. {how}"
        lines = [
            f"Mean loss {self.mean:.6g} a round ({100 * self.level:g}% interval {self.low:.6g} to "
            f"{self.high:.6g}, from {self.effective_rows:,.0f} effective rows).",
            f"{how}. Its arms were {listed(self.arms)}.",
            *(f"{note[0].upper()}{note[1:]}." for note in self.notes),
        ]
        return "\n".join(map(display.printable, lines))


def evaluate(
    policy: Any,
    log: Table,
    runs: int = 32,
    seed: int = 0,
    *,
    state: Any = None,
    arms: Iterable[str | int] | None = None,
    estimator: Estimator = "self-normalised",
    floor: float | None = None,
    level: float = 0.95,
) -> Evaluation:
    """Estimate a policy's mean loss a round from a log of decisions with their propensities.

    Without `state`, the policy is replayed: it is shown the rows in order, and learns from those in
    which it picks the logged arm. With `state`, it is held fixed. Either way a row has the weight
    w = (the policy's probability of the logged arm) / propensity. If the log cannot answer, a
    ValueError says why, and if the answer is doubtful, a warning does.

    Args:
        policy: any policy. A contextual one is shown `log.contexts` as `context.shared`.
        log: from `jb.read_table(source, log=[arm, loss, propensity])`.
        runs: how many times to replay. For a fixed state with no closed-form distribution, the most
            arms to draw in each row.
        seed: fixes all the draws.
        state: a state of the policy, such as `agent.state`.
        arms: the names of the policy's arms in order, such as `agent.arms`. By default `log.names`.
        estimator: for a fixed state. "self-normalised" is sum(w loss) / sum(w), and "plain" is
            mean(w loss). "doubly robust" weights only the errors of a linear model of the losses.
        floor: for a replay, the share of the rows to keep. By default it is the least propensity,
            which is exact. More gives a longer replay, that learns too seldom from rarer rows.
        level: the confidence of the interval.

    >>> columns = {"arm": [0, 1] * 200, "loss": [1.0, 3.0] * 200, "propensity": [0.5] * 400}
    >>> log = jb.read_table(columns, log=list(columns), quiet=True)
    >>> policy = jb.baselines.Uniform(num_arms=2)
    >>> found = jb.evaluate(policy, log, state=policy.init())
    >>> round(found.mean, 2), round(found.low, 2), round(found.high, 2), round(found.effective_rows)
    (2.0, 1.9, 2.1, 400)
    """
    found = judge(policy, log, runs, seed, state, arms, estimator, floor, level)
    for note in found.notes:
        warnings.warn(note, stacklevel=2)
    return found


def judge(
    policy: Any,
    table: Table,
    runs: int,
    seed: int,
    state: Any = None,
    arms: Iterable[str | int] | None = None,
    estimator: Estimator = "self-normalised",
    floor: float | None = None,
    level: float = 0.95,
) -> Evaluation:
    """`evaluate`, for callers that show the notes themselves."""
    check_interface("policy", policy)
    runs = checks.integer("runs", runs, at_least=1)
    seed = checks.integer("seed", seed, at_least=0, at_most=2**64 - 1)
    level = float(checks.number("level", level, above=0, below=1))
    checks.choice("estimator", estimator, "self-normalised", "plain", "doubly robust")
    if state is None and estimator != "self-normalised":
        raise ValueError(f"the {estimator} estimate is for a fixed policy; pass state= too")
    if state is not None and floor is not None:
        raise ValueError("floor is for a replay, and a fixed state uses every row; leave one out")
    log = decisions_of(table, arms, getattr(policy, "num_arms", None))

    with compiled_settings(bool(jax.enable_x64.value)):
        contexts = _shown(policy, log)
        traced = _traced(policy, contexts, len(log.names))
        if state is None:
            found, rounds, notes = _replayed(
                policy, traced, log, contexts, floor, runs, seed, level
            )
        else:
            found, notes = _held_fixed(traced, state, log, contexts, estimator, runs, seed, level)
            rounds = None

    if math.isnan(found.low):
        notes.append("there is no interval, as the rows with weight do not show how losses vary")
    elif found.effective_rows < _FEW_ROWS:
        notes.append(
            f"the estimate rests on too few rows to be trusted, {found.effective_rows:.1f} in "
            "effect; it needs a longer log, or a logger that plays more as this policy does"
        )
    if state is not None and arms is None and not is_numbered(table):
        notes.append(
            f"took the state's arms to be {listed(log.names)}, in the order of their first rows in "
            "the log; to be sure, pass arms=agent.arms or arms=log.names"
        )
    method = "replay" if state is None else estimator
    return Evaluation(
        *found, rounds, log.names, method, level, tuple(notes), MEANINGS[table.meaning]
    )


def _shown(policy: Any, log: Decisions) -> Context | None:
    """The context of every row, in JAX's precision."""
    if not isinstance(policy, ContextualPolicy):
        return None
    if log.contexts is None:
        return Context()
    real = jnp.finfo(jnp.result_type(float))
    if np.abs(log.contexts).max() > float(real.max):
        raise ValueError(f"the log's contexts do not fit in {real.dtype}; use a larger unit")
    return Context(shared=log.contexts.astype(real.dtype))


def _traced(policy: Any, contexts: Context | None, num_arms: int) -> Shared[TracedPolicy]:
    one = jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), contexts)
    try:
        shared = trace_together([policy], functools.partial(trace_policy, context=one))
    except Exception as error:
        if contexts is not None and contexts.shared is None:
            error.add_note("The log has no contexts; name them with read_table(contexts=[...]).")
        raise
    claimed = shared.traced.methods.get("probabilities")
    if claimed and claimed.result.shape != (num_arms,):
        raise ValueError(
            f"the policy has {claimed.result.size} arms, not {num_arms}; name them with arms=[...]"
        )
    return shared


def _replayed(
    policy: Any,
    traced: Shared[TracedPolicy],
    log: Decisions,
    contexts: Context | None,
    floor: float | None,
    runs: int,
    seed: int,
    level: float,
) -> tuple[WeightedMean, float, list[str]]:
    """The estimate, the rounds that a run played, and any doubts."""
    if len(unplayed := log.unplayed):
        raise CannotAnswerError(
            f"{log.never_played(unplayed[0])}; replay a policy that has only the log's arms"
        )
    checks.loss(np.abs(log.losses).max())
    least = float(log.propensities[log.arms >= 0].min())
    floor = least if floor is None else float(checks.number("floor", floor, above=0, at_most=1))
    if (expected := floor * len(log.arms)) < _FEW_ROWS:
        share = f"{floor:.3g}" + ", the least propensity" * (floor == least)
        raise CannotAnswerError(
            f"too few rows would be kept for a replay: about {expected:.2g} of {len(log.arms):,}, "
            f"as it keeps a share of only {share}; use a longer log or a higher floor=, "
            "or judge a fixed policy with state="
        )

    replays = replay.replay(traced, log, contexts, floor, runs, seed)
    if hasattr(policy, "check_horizon"):
        policy.check_horizon(max(int(replays.rounds.max()), 1))
    if replays.failed_at.any():
        row = int(replays.failed_at[replays.failed_at > 0][0])
        causes = getattr(policy, "failure_causes", "a non-finite state, or a bad arm from select")
        raise FailedRunError(
            f"{type(policy).__name__} cannot go on from row {row:,} of the log, whose loss is "
            f"{log.losses[row - 1]:g}; possible causes: {causes}"
        )
    rounds = float(replays.rounds[:runs].mean())
    if rounds < _FEW_ROWS / 2 or not replays.rounds.all():
        raise CannotAnswerError(
            f"too few rows were kept for a replay: {rounds:.2g} of {len(log.arms):,} on average, "
            f"and {replays.rounds.min()} in one run, though the propensities promise about "
            f"{expected:,.0f}. The logger hardly ever played as this policy does"
        )

    # The rows' own chance is in this interval, which takes what the runs learnt as given.
    mean, low, high, effective_rows = weighted_mean(log.losses, replays.weights, level)
    quantile = scipy.special.stdtrit(replay.SHIFTED_RUNS - 1, (1 + level) / 2)
    luck = quantile * math.sqrt(replay.luck_of_learning(replays))
    low, high = mean - math.hypot(mean - low, luck), mean + math.hypot(high - mean, luck)
    return (
        WeightedMean(mean, low, high, effective_rows),
        rounds,
        _doubts_of_weights(replays.weights),
    )


def _held_fixed(
    traced: Shared[TracedPolicy],
    state: Any,
    log: Decisions,
    contexts: Context | None,
    estimator: Estimator,
    runs: int,
    seed: int,
    level: float,
) -> tuple[WeightedMean, list[str]]:
    """The estimate, and any doubts."""
    state, count, unplayed = fixed_policy.checked_state(traced, state), len(log.arms), log.unplayed
    model = LossModel(log, seed) if estimator == "doubly robust" else None
    # What the model expects the policy to lose in each row, and the logged arm to.
    weights, of_policy, of_logged = np.zeros((3, count))
    shape = count, len(log.names)
    for rows, p in fixed_policy.distributions(traced, state, contexts, shape, runs, seed):
        if not (p >= 0).all() or not (np.abs(p.sum(1) - 1) < 1e-3).all():
            raise ValueError(
                f"in this state the policy does not always give a distribution over {shape[1]} arms"
            )
        if len(wanted := unplayed[p[:, unplayed].any(0)]):
            raise CannotAnswerError(f"{log.never_played(wanted[0])}, and this policy plays it")
        logged = np.arange(len(p)), log.arms[rows]
        weights[rows] = np.where(log.arms[rows] < 0, 0, p[logged]) / log.propensities[rows]
        if model:
            predicted = model.predict(rows)
            of_policy[rows], of_logged[rows] = (p * predicted).sum(1), predicted[logged]
    if not weights.any():
        raise CannotAnswerError("in no row did the logger play an arm that this policy would have")

    errors = log.losses - of_logged
    found = weighted_mean(errors, weights, level)
    if estimator != "self-normalised":
        # The plain estimate is the doubly robust one with a model that always says 0. The terms of
        # either look too calm when no heavy row has a large error, which `found` allows for.
        mean, low, high, _ = weighted_mean(of_policy + weights * errors, np.ones(count), level)
        low = np.fmin(low, mean - (found.mean - found.low))
        high = np.fmax(high, mean + (found.high - found.mean))
        found = WeightedMean(mean, float(low), float(high), found.effective_rows)
    return found, _doubts_of_weights(weights)


def _doubts_of_weights(weights: np.ndarray) -> list[str]:
    """With true propensities, and a logger that tried all the policy does, they average 1."""
    mean, low, high, _ = weighted_mean(weights, np.ones(len(weights)), _WEIGHT_LEVEL)
    if abs(mean - 1) <= _WEIGHT_SLACK or low <= 1 <= high:
        return []
    unseen = "the logger never or hardly ever played some of what this policy plays, or "
    return [
        f"the estimate may be biased, since the importance weights average {mean:.3g} and should "
        f"average 1: {unseen * (mean < 1)}the propensities are wrong, or rows were left out"
    ]
