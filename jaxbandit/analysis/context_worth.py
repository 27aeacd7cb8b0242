"""Whether a table's contexts are worth using."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbandit.analysis import loss_model
from jaxbandit.analysis.arms import Arms
from jaxbandit.analysis.catalogue import is_contextual
from jaxbandit.analysis.decisions import CannotAnswerError
from jaxbandit.analysis.evaluation import Evaluation, FailedRunError, judge
from jaxbandit.data.table import Table
from jaxbandit.results.intervals import Estimate, estimate_mean
from jaxbandit.results.result import Result

_FOLDS = 5
# One row of tiny propensity must not leave a replay with no rounds, so this share of the rows may
# be under its floor.
_RARE_ROWS = 0.01


class ContextWorth(NamedTuple):
    """The best algorithm that sees the context, against the best that does not.

    Attributes:
        is_worth_using: whether the table shows that it is. False may only mean too few rows.
        contextual, ordinary: the two algorithms' names.
        gain: how much less the first loses a round, over `rounds` rounds, with a 95% interval.
        held_out: of a full table, how much less than the best fixed arm a linear rule loses a
            round, on rows that neither was chosen on.
        replays: of a log, what `evaluate` found for each algorithm.
        notes: reasons for doubt.
        obstacle: why there is no `gain`, if there is none.
    """

    is_worth_using: bool = False
    contextual: str | None = None
    ordinary: str | None = None
    gain: Estimate | None = None
    rounds: int = 0
    held_out: Estimate | None = None
    replays: dict[str, Evaluation] | None = None
    notes: tuple[str, ...] = ()
    obstacle: str | None = None


def from_rounds(
    losses: np.ndarray, contexts: np.ndarray, result: Result, ranked: Sequence[str], seed: int
) -> ContextWorth:
    """From a simulation on the rows [rows, K]. `ranked` has its algorithms, best first."""
    if len(losses) < 2 * _FOLDS:
        return ContextWorth(obstacle=f"the table has only {len(losses)} rows")
    if not (pair := _best_of_each_kind(ranked)):
        return ContextWorth(
            obstacle="that needs sound runs of one algorithm that sees it, such as AutoLinear, and "
            "of one that does not, such as AutoINF"
        )
    contextual, ordinary = (result.select(policy=name) for name in pair)
    rounds = int(result.rounds[-1])
    gain = Estimate(*(curve[-1] / rounds for curve in ordinary.difference(contextual)))
    # A simulation draws each row many times, so it also rewards learning the rows by heart.
    held_out = _held_out_gain(losses, contexts, seed)
    return ContextWorth(bool(gain.low > 0 and held_out.low > 0), *pair, gain, rounds, held_out)


def from_log(
    table: Table, policies: dict[str, Any], arms: Arms, unit: float, runs: int, seed: int
) -> ContextWorth:
    """From replays of the named policies, which see the losses divided by `unit`."""
    if table.log is None or table.contexts is None:
        return ContextWorth(obstacle="the table does not have the log's rows in order")
    scaled = dataclasses.replace(
        table,
        contexts=loss_model.standardised(table.contexts),
        log=table.log._replace(losses=table.log.losses / unit),
    )
    floor, notes = None, []
    if (propensities := table.log.propensities) is not None:
        usual = float(np.quantile(propensities, _RARE_ROWS, method="lower"))
        if usual > propensities.min():
            floor = usual
            notes.append(
                f"The replays learnt too seldom from the rows with a propensity under {floor:.3g}, "
                f"at most {_RARE_ROWS:.0%} of the log. Those still count in full in the means."
            )
    replays = {}
    for name, policy in policies.items():
        try:
            found = judge(policy, scaled, runs, seed, arms=table.names, floor=floor)
        except (CannotAnswerError, FailedRunError) as error:
            # What follows the cause is advice on the arguments of `evaluate`.
            cause = str(error).partition("; ")[0]
            if name in ("AutoLinear", "AutoINF"):
                return ContextWorth(obstacle=cause)
            notes.append(f"{name} is left out: {cause}.")
            continue
        ends = {"mean": found.mean * unit, "low": found.low * unit, "high": found.high * unit}
        replays[name] = dataclasses.replace(found, **ends)  # type: ignore[arg-type]
        notes += [f"For {name}, {note}." for note in found.notes]

    replays = dict(sorted(replays.items(), key=lambda item: item[1].mean))
    pair = _best_of_each_kind(list(replays))
    assert pair is not None
    contextual, ordinary = (replays[name] for name in pair)
    # The margins add as if the two were independent. They share rows, so this errs wide.
    mean = ordinary.mean - contextual.mean
    below = math.hypot(ordinary.mean - ordinary.low, contextual.high - contextual.mean)
    above = math.hypot(ordinary.high - ordinary.mean, contextual.mean - contextual.low)
    gain = Estimate(*np.array([mean, mean - below, mean + above]))
    # A quicker learner may lead without the context's help, but then it cannot beat the best arm.
    is_worth_using = bool(gain.low > 0 and contextual.mean < arms.loss.mean.min())
    rounds = round(contextual.rounds or 0)
    return ContextWorth(is_worth_using, *pair, gain, rounds, None, replays, tuple(notes))


def _best_of_each_kind(ranked: Sequence[str]) -> tuple[str, str] | None:
    best = {is_contextual(name): name for name in reversed(ranked)}
    return (best[True], best[False]) if len(best) == 2 else None


def _held_out_gain(losses: np.ndarray, contexts: np.ndarray, seed: int) -> Estimate:
    """By cross-validation: the rule plays the arm whose fitted loss is least."""
    x, gains = loss_model.with_intercept(contexts), np.zeros(len(losses))
    for held in np.array_split(np.random.default_rng(seed).permutation(len(losses)), _FOLDS):
        known = np.delete(losses, held, 0)
        slopes = loss_model.fit(np.delete(x, held, 0), known - np.median(known))
        played = (x[held] @ slopes).argmin(1)
        gains[held] = losses[held, known.mean(0).argmin()] - losses[held, played]
    return estimate_mean(gains, 0, 0.95)
