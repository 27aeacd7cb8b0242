"""Which algorithm would have done best on a table."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxbandit.analysis import context_worth, findings, markup, report
from jaxbandit.analysis.arms import from_log, from_rounds
from jaxbandit.analysis.catalogue import build_policy, is_contextual
from jaxbandit.analysis.loss_model import standardised
from jaxbandit.analysis.outcome import Outcome, Standing
from jaxbandit.analysis.tails import estimate_tails
from jaxbandit.baselines.multi_armed.unit_losses import UnitLosses
from jaxbandit.core import checks
from jaxbandit.core.context import Context
from jaxbandit.data.features import read_features
from jaxbandit.data.table import Table, as_table
from jaxbandit.environments.empirical import Empirical
from jaxbandit.environments.tables import Bootstrap, Replay
from jaxbandit.results.intervals import Estimate, estimate_mean
from jaxbandit.results.result import Result
from jaxbandit.simulation.experiment import run_experiment
from jaxbandit.simulation.instances import Instance

DEFAULT_RUNS = 32
_LONGEST_DEFAULT, _SHORTEST_DEFAULT = 300_000, 1000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Outcome):
    """What `compare` returns. It prints as the command does, and shows as tables in a notebook.

    Attributes:
        table, tails: the losses, and what `estimate_tails` says of them.
        replay, epsilon, sigma: the problem that the algorithms were given.
        arms: `arms.loss` and `arms.behind` have a `mean`, `low` and `high` [K], over the rows in
            play. `arms.leaders` lists the best arm and those that the table cannot tell from it.
            These are losses even if the table held rewards, which are printed as rewards.
        spread: each arm's `median` and `percentile_99`, of the values as they are printed, its
            `rows`, and the `effective_rows` of equal weight that they are worth.
        result: every run's regret, in the table's unit.
        ranking: best first, each with its `algorithm`, `regret`, `behind`, `failed_runs`, `knobs`.
        notes: limits of this comparison.
        context: if the table has contexts, whether they are worth using: `is_worth_using`, and the
            `gain` a round of the best `contextual` algorithm over the best `ordinary` one.
    """

    def write_report(self, folder: str | os.PathLike) -> None:
        """Write the command's files, report.html among them, to a folder that has none of them."""
        path = Path(folder).expanduser()
        if taken := [name for name in report.FILES if os.path.lexists(path / name)]:
            raise ValueError(f"{path / taken[0]} is there already; choose another folder")
        path.mkdir(parents=True, exist_ok=True)
        report.write_report(self, path, "your table")

    def __repr__(self) -> str:
        return findings.summary(self)

    def _repr_html_(self) -> str:
        return (
            markup.tag("p", *findings.verdict(self), findings.setting(self))
            + (markup.table(*context) if (context := findings.context_table(self)) else "")
            + markup.table(findings.RANKING_HEADINGS, findings.ranking_rows(self))
            + markup.table(findings.arm_headings(self), findings.arm_rows(self))
            + markup.tag(
                "p",
                *findings.more_arms(self),
                *findings.context_method(self),
                findings.size(self.table),
                *self.table.notes,
                *findings.remarks(self),
            )
        )


def default_algorithms(
    *, has_features: bool, replay: bool, is_binary: bool = False, has_contexts: bool = False
) -> list[str]:
    """AutoINF, the paper's algorithms, Thompson sampling, and no rule that is unconfirmed."""
    if has_features:
        ours = ["LinearHTSPM.practical", "BonusExp2.practical", "BonusINF.practical"]
        rival = "TsallisINF" if replay else "LinearThompson"
    else:
        ours = ["BonusINF.practical", "BonusINF"]
        rival = "TsallisINF"
    thompson = "BetaThompson" if is_binary else "GaussianThompson"
    if has_contexts:
        return ["AutoLinear", "LinUCB", "AutoINF", ours[0], thompson, "Uniform"]
    return ["AutoINF", *ours, thompson, rival, "Uniform"]


def default_horizon(num_arms: int, features: np.ndarray | None, num_contexts: int = 0) -> int:
    """Shorter as a round gets dearer, so that the time stays about the same."""
    cost = num_arms / 8
    if features is not None:
        cost = 2 + cost + num_arms**2 * min(features.shape) / 500
    if num_contexts:
        cost += 4 + num_contexts**2 * (num_arms + num_contexts) / 200
    rounds = np.clip(_LONGEST_DEFAULT / cost, _SHORTEST_DEFAULT, _LONGEST_DEFAULT)
    return int(float(f"{rounds:.1g}"))


def compare(
    table: Any,
    *,
    features: Any = None,
    contexts: Any = None,
    replay: bool = False,
    algorithms: Sequence[str] = (),
    epsilon: float | None = None,
    sigma: float | None = None,
    horizon: int | None = None,
    runs: int = DEFAULT_RUNS,
    seed: int = 0,
    **reading: Any,
) -> Comparison:
    """Run algorithms on the same draws from a table, and rank them by mean final regret.

    This is `jaxbandit compare` as a function. The algorithms see the losses in units of
    sigma^(1/epsilon), so that those made for losses in [0, 1] do not rise or fall with the table's
    unit. Regret is in the table's unit. On a table of zeros and ones Thompson sampling is
    `BetaThompson`, which sees the losses as 0 and 1.

    Args:
        table: a `Table`, or anything that `read_table` takes.
        features: an array [K, d], or anything that `read_features` takes.
        contexts: what was known before each choice, as the columns' names or patterns, or as an
            array [rows, d]. By default those of a `Table`. The verdict then says whether they are
            worth using.
        replay: play the rows in order, not drawn at random.
        algorithms: names as in `jaxbandit list`. By default, a few that suit the problem.
        epsilon, sigma: by default the suggestion of `estimate_tails`, and the table's own bound.
        horizon: by default 300,000, and less for many arms or features; in a replay, every row.
        runs, seed: as in `simulate`.
        **reading: options of `read_table`, such as `values="rewards"`.
    """
    are_numbers = np.ndim(contexts) == 2
    if not are_numbers and contexts is not None and len(contexts):
        reading["contexts"] = contexts if isinstance(contexts, str) else list(contexts)
    table = as_table(table, replay=replay, **reading)
    if are_numbers:
        names = tuple(map(str, getattr(contexts, "columns", ())))
        table = dataclasses.replace(table, contexts=contexts, context_names=names)
    if features is not None:
        try:
            features = read_features(features, table.names, quiet=reading.get("quiet", False))
        except ValueError as error:
            where = " (give that option to jb.read_features, and its result to compare)"
            raise ValueError(f"{error}{where * ('=' in str(error))}") from None
    return compare_table(
        table,
        features=features,
        replay=replay,
        algorithms=algorithms,
        epsilon=epsilon,
        sigma=sigma,
        horizon=horizon,
        runs=runs,
        seed=seed,
    )


def compare_table(
    table: Table,
    *,
    features: np.ndarray | None,
    replay: bool,
    algorithms: Sequence[str],
    epsilon: float | None,
    sigma: float | None,
    horizon: int | None,
    runs: int,
    seed: int,
) -> Comparison:
    """`compare` once everything is read."""
    num_arms = len(table.names)
    # A log's contexts cannot be simulated, since each goes with the loss of only one arm.
    is_shown = table.contexts is not None and not table.samples
    if horizon is None:
        num_contexts = len(table.context_names) * is_shown
        horizon = len(table) if replay else default_horizon(num_arms, features, num_contexts)
    horizon = checks.horizon(horizon)
    if replay and table.samples:
        raise ValueError("a log has one arm's loss a row, so it cannot be replayed; do not replay")
    if replay and horizon > len(table):
        raise ValueError(
            f"a replay has only the table's {len(table):,} rows, fewer than the horizon of "
            f"{horizon:,}; lower the horizon, or do not replay"
        )
    losses = table.values[:horizon] if replay else table.values
    every_loss = np.concatenate(table.samples) if table.samples else losses
    if not np.ptp(every_loss, axis=-1).any():
        raise ValueError("all the arms have the same losses, so there is nothing to compare")
    # Rewards of 0 and 1 have become losses of 0 and -1.
    least = float(every_loss.min())
    is_binary = least in (0, -1) and bool(((every_loss == least) | (every_loss == least + 1)).all())

    # As with the losses, no algorithm should rise or fall with the units of the contexts.
    contexts = None if table.contexts is None else standardised(table.contexts)

    def environment(unit: float, origin: float = 0.0) -> Any:
        if table.samples:
            samples = [np.subtract(entry, origin) / unit for entry in table.samples]
            return Empirical(samples, table.weights)
        shown = None if contexts is None else contexts[: len(losses)]
        return (Replay if replay else Bootstrap)((losses - origin) / unit, contexts=shown)

    def build(name: str) -> Any:
        if contexts is None and features is None and is_contextual(name):
            raise ValueError(f"{name} needs contexts; name their columns")
        return build_policy(
            name,
            num_arms=num_arms,
            features=features,
            context=None if contexts is None else Context(shared=contexts[0]),
            epsilon=epsilon,
            sigma=1.0,
            horizon=horizon,
        )

    tails = estimate_tails(table)
    epsilon = float(checks.epsilon(tails.epsilon if epsilon is None else epsilon))
    bound = environment(1.0).moment_bound(epsilon)
    sigma = float(checks.positive("sigma", bound if sigma is None else sigma))
    unit = sigma ** (1 / epsilon)

    algorithms = [algorithms] if isinstance(algorithms, str) else algorithms
    names = algorithms or default_algorithms(
        has_features=features is not None, replay=replay, is_binary=is_binary, has_contexts=is_shown
    )
    on_the_log = []
    if contexts is not None and table.samples:
        on_the_log = ["AutoLinear", *filter(is_contextual, names), "AutoINF"]
        names = [name for name in names if not is_contextual(name)] or ["AutoINF"]
    policies = {name: build(name) for name in names}
    unscaled = [name for name in policies if is_binary and isinstance(policies[name], UnitLosses)]
    scaled, coins = environment(unit), environment(1.0, least) if unscaled else None
    # The one stream gives all the algorithms the same rows, in whichever unit.
    result = run_experiment(
        [Instance(policies[name], coins if name in unscaled else scaled, 0) for name in policies],
        [{"policy": name} for name in policies],
        horizon=horizon,
        runs=runs,
        seed=seed,
        part=None,
        on_failure="mark",
        check_moments=False,
        # Each row's best arm would be the default, but that is mostly luck, which no policy has.
        comparator="average" if is_shown else None,
    )
    config = result.config | {"arms": list(table.names), "loss_unit": unit}
    config |= {"binary": unscaled} if is_binary else {}
    units = np.array([1 if name in unscaled else unit for name in policies], result.regret.dtype)
    result = dataclasses.replace(result, regret=result.regret * units[:, None, None], config=config)

    arms, notes = from_log(table) if table.samples else from_rounds(losses), []
    if sigma < bound * (1 - 1e-5):
        notes.append(f"sigma is below the table's own bound of {bound:.6g}, so no guarantee holds.")
    if features is not None:
        notes.append(_linearity(features, arms.loss.mean))
    ranking = _ranked(result, policies)
    worth = None
    if on_the_log:
        learners = {name: build(name) for name in on_the_log}
        worth = context_worth.from_log(table, learners, arms, unit, runs, seed)
    elif contexts is not None:
        sound = [entry.algorithm for entry in ranking if not entry.failed_runs]
        worth = context_worth.from_rounds(losses, contexts[: len(losses)], result, sound, seed)
    return Comparison(table, tails, replay, epsilon, sigma, arms, result, ranking, notes, worth)


def _linearity(features: np.ndarray, means: np.ndarray) -> str:
    scaled = features / np.maximum(np.abs(features).max(0), np.finfo(float).tiny)
    misfit = np.abs(scaled @ np.linalg.lstsq(scaled, means)[0] - means).max()
    return (
        "The linear algorithms assume mean losses linear in the features, with no intercept added. "
        f"The least-squares fit is off by up to {misfit:.3g}, and the best arm leads by "
        f"{np.diff(np.sort(means))[0]:.3g}."
    )


def _ranked(result: Result, policies: dict[str, Any]) -> list[Standing]:
    names = list(policies)
    order = np.argsort(result.mean()[:, -1], kind="stable")
    winner = result.select(policy=names[order[0]])
    ranking = []
    for name in (names[place] for place in order):
        entry, policy = result.select(policy=name), policies[name]
        knobs = (field.name for field in dataclasses.fields(policy))
        ranking.append(
            Standing(
                name,
                estimate_mean(entry.regret[:, -1], 0, 0.95),
                Estimate(*(curve[-1] for curve in entry.difference(winner))),
                int(np.count_nonzero(entry.failed_at)),
                {
                    knob: float(getattr(policy, knob))
                    for knob in knobs
                    if knob.endswith("_scale") or knob in policy._knobs
                },
            )
        )
    return ranking
