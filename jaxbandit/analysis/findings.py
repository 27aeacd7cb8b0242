"""A comparison in sentences and rows of text, which the terminal and the report share."""

import numpy as np

from jaxbandit.analysis.outcome import Outcome, Standing
from jaxbandit.core import display
from jaxbandit.data.table import Table
from jaxbandit.results.intervals import Estimate
from jaxbandit.results.regret import against

ARM_HEADINGS = "arm", "mean loss", "95% interval", "behind the best"
RANKING_HEADINGS = "algorithm", "regret", "95% interval", "behind the winner", "of uniform"


def size(table: Table) -> str:
    rows = sum(map(len, table.samples)) if table.samples else len(table)
    return f"{rows:,} rows, {len(table.names):,} arms"


def setting(comparison: Outcome) -> str:
    config = comparison.result.config
    rows = "replayed in order" if comparison.replay else "drawn at random"
    if comparison.table.samples:
        rows += " from each arm's own" + ", by inverse propensity" * bool(comparison.table.weights)
    return (
        f"Regret after {comparison.horizon:,} rounds, with rows {rows}, "
        f"{against(comparison.result._comparators())} ({config['runs']:,} "
        f"run{'s' * (config['runs'] > 1)}, seed {config['seed']}, epsilon={comparison.epsilon:g}, "
        f"sigma={comparison.sigma:.6g})"
    )


def ranking_rows(comparison: Outcome) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    uniform = comparison.uniform_regret
    for place, standing in enumerate(comparison.ranking):
        if standing.failed_runs:
            rows.append(
                (standing.algorithm, f"{standing.failed_runs} run(s) failed", "-", "-", "-")
            )
            continue
        rows.append(
            (
                standing.algorithm,
                display.amount(float(standing.regret.mean)),
                _interval(standing.regret),
                _interval(standing.behind) if place else "-",
                f"{standing.regret.mean / uniform:.1%}" if uniform else "-",
            )
        )
    return rows


def arm_rows(comparison: Outcome, most: int) -> list[tuple[str, ...]]:
    """Best first."""
    rows: list[tuple[str, ...]] = []
    for arm in np.argsort(comparison.means, kind="stable")[:most]:
        loss, behind = (Estimate(*(own[arm] for own in each)) for each in comparison.arms)
        ends = "-" if np.isnan(loss.low) else f"{loss.low:.6g} to {loss.high:.6g}"
        name = comparison.table.names[arm]
        rows.append((name, f"{loss.mean:.6g}", ends, _interval(behind) if rows else "-"))
    return rows


def _interval(estimate: Estimate) -> str:
    if np.isnan(estimate.low):
        return "-"
    return " to ".join(display.amount(float(end)) for end in estimate[1:])


def knobs(standing: Standing) -> str:
    return ", ".join(f"{name}={value:.4g}" for name, value in standing.knobs.items()) or "none"


def best_arm(comparison: Outcome) -> str:
    names, means, leaders = comparison.table.names, comparison.means, comparison.arms.leaders
    (best, mean, interval, _), (second, next_mean, *_) = arm_rows(comparison, 2)
    interval = "too few values for an interval" if interval == "-" else f"95% interval {interval}"
    relation = "tied with" if np.count_nonzero(means == means.min()) > 1 else "next is"
    verdict = f"Best arm: {best} (mean loss {mean}, {interval}; {relation} {second}, {next_mean})"
    if len(leaders) == 1:
        return verdict
    more = f" and {len(leaders) - 6:,} more" * (len(leaders) > 6)
    close = ", ".join(names[arm] for arm in leaders[1:6])
    return f"{verdict}. The table cannot tell it apart from {close}{more}."


def best_algorithm(comparison: Outcome) -> str:
    winner, *others = comparison.ranking
    if winner.failed_runs:
        return "Best algorithm: none, since each had a run that failed"
    close = [own.algorithm for own in others if not own.failed_runs and not own.behind.low > 0]
    doubt = f" (these runs do not separate it from {', '.join(close)})" if close else ""
    return f"Best algorithm: {winner.algorithm}{doubt}"


def verdict(comparison: Outcome) -> list[str]:
    return [best_algorithm(comparison), best_arm(comparison), *comparison.tails._piles()]


def remarks(comparison: Outcome) -> list[str]:
    unit = comparison.result.config["loss_unit"]
    return [
        f"The algorithms saw the losses divided by sigma^(1/epsilon) = {unit:.4g}; regret is in "
        "the table's unit. Its intervals cover the chance in the runs, not in the table. Those of "
        "the arms take the rows to be independent, and are too narrow for a tail index below 2.",
        *comparison.notes,
    ]


def summary(comparison: Outcome) -> str:
    settings = [f"  {own.algorithm}: {knobs(own)}" for own in comparison.ranking if own.knobs]
    return "\n".join(
        [
            setting(comparison),
            display.aligned([RANKING_HEADINGS, *ranking_rows(comparison)]),
            "",
            *(["Knobs", *settings] if settings else []),
            *map(display.printable, remarks(comparison)),
            "",
            *map(display.printable, verdict(comparison)),
        ]
    )
