"""A comparison in sentences and rows of text, which the terminal and the report share."""

import numpy as np

from jaxbandit.analysis.catalogue import is_contextual
from jaxbandit.analysis.outcome import Outcome, Standing
from jaxbandit.core import display
from jaxbandit.data.sheet import listed
from jaxbandit.data.table import Table
from jaxbandit.results.intervals import Estimate
from jaxbandit.results.regret import against

_SHOWN_ARMS = 20
RANKING_HEADINGS = "algorithm", "regret", "95% interval", "behind the winner", "of uniform"


def size(table: Table) -> str:
    rows = sum(map(len, table.samples)) if table.samples else len(table)
    count = len(table.context_names)
    contexts = f", {count:,} context{'s' * (count > 1)} ({listed(table.context_names)})"
    return f"{rows:,} rows, {len(table.names):,} arms{contexts * bool(count)}"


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


def arm_headings(comparison: Outcome) -> tuple[str, ...]:
    counts = ["rows"] * bool(comparison.table.samples)
    counts += ["effective rows"] * bool(comparison.table.weights)
    mean = f"mean {comparison._meaning.noun}"
    return "arm", mean, "95% interval", "behind the best", "median", "99th percentile", *counts


def arm_rows(comparison: Outcome, most: int = _SHOWN_ARMS) -> list[tuple[str, ...]]:
    """Best first."""
    rows: list[tuple[str, ...]] = []
    means, spread = comparison._meaning.estimate(comparison.arms.loss), comparison.spread
    for arm in np.argsort(comparison.means, kind="stable")[:most]:
        mean, low, high = (entry[arm] for entry in means)
        behind = Estimate(*(entry[arm] for entry in comparison.arms.behind))
        cells = (
            comparison.table.names[arm],
            f"{mean:.6g}",
            "-" if np.isnan(low) else f"{low:.6g} to {high:.6g}",
            _interval(behind) if rows else "-",
            f"{spread.median[arm]:.6g}",
            f"{spread.percentile_99[arm]:.6g}",
            f"{spread.rows[arm]:,.0f}",
            _effective_rows(comparison, arm),
        )
        rows.append(cells[: len(arm_headings(comparison))])
    return rows


def _effective_rows(comparison: Outcome, arm: int) -> str:
    rows = comparison.spread.effective_rows[arm]
    return f"{rows:,.{int(rows < 10)}f}"


def more_arms(comparison: Outcome, most: int = _SHOWN_ARMS) -> list[str]:
    count = len(comparison.table.names)
    return [f"These are the best {most} of {count:,} arms; arms.csv has all."] * (count > most)


def _interval(estimate: Estimate) -> str:
    if np.isnan(estimate.low):
        return "-"
    return " to ".join(display.amount(float(end)) for end in estimate[1:])


def knobs(standing: Standing) -> str:
    return ", ".join(f"{name}={value:.4g}" for name, value in standing.knobs.items()) or "none"


def best_arm(comparison: Outcome) -> str:
    names, means, leaders = comparison.table.names, comparison.means, comparison.arms.leaders
    (best, mean, interval, *_), (second, next_mean, *_) = arm_rows(comparison, 2)
    interval = "too few values for an interval" if interval == "-" else f"95% interval {interval}"
    relation = "tied with" if np.count_nonzero(means == means.min()) > 1 else "next is"
    if comparison.table.weights:
        interval += f", from {_effective_rows(comparison, leaders[0])} effective rows"
    figures = f"mean {comparison._meaning.noun} {mean}, {interval}"
    verdict = f"Best arm: {best} ({figures}; {relation} {second}, {next_mean})"
    if len(leaders) == 1:
        return verdict
    more = f" and {len(leaders) - 6:,} more" * (len(leaders) > 6)
    close = ", ".join(names[arm] for arm in leaders[1:6])
    return f"{verdict}. The table cannot tell it apart from {close}{more}."


def best_algorithm(comparison: Outcome) -> str:
    winner, *others = comparison.ranking
    title = "Best algorithm"
    if comparison.context and comparison.table.samples:
        title += " that ignores the context"
    if winner.failed_runs:
        return f"{title}: none, since each had a run that failed"
    close = [
        entry.algorithm for entry in others if not entry.failed_runs and not entry.behind.low > 0
    ]
    doubt = f" (these runs do not separate it from {', '.join(close)})" if close else ""
    return f"{title}: {winner.algorithm}{doubt}"


def _doubt(comparison: Outcome) -> list[str]:
    close, count = len(comparison.arms.leaders), len(comparison.table.names)
    # With a telling context, the ranking does not rest on the gaps between the arms' means.
    if close == 1 or (comparison.context and comparison.context.is_worth_using):
        return []
    arms = "any other" if close == count else f"{close - 1:,} of the other {count - 1:,}"
    return [
        f"The algorithms are ranked on arms that the table cannot tell apart: the best may be no "
        f"better than {arms}. The ranking takes the table's means as exact, so it may reward "
        "finding a lead that is only chance, and change with more rows."
    ]


def verdict(comparison: Outcome) -> list[str]:
    doubts = *_doubt(comparison), *comparison.tails._piles()
    context = [context_verdict(comparison)] if comparison.context else []
    return [*context, best_algorithm(comparison), best_arm(comparison), *doubts]


def context_verdict(comparison: Outcome) -> str:
    worth, meaning = comparison.context, comparison._meaning
    assert worth is not None
    if worth.gain is None:
        return f"Whether the context is worth using cannot be judged: {worth.obstacle}."

    def margin(gain: Estimate) -> str:
        """The gain as a change of the loss or the reward."""
        is_better = gain.mean >= 0
        size = gain if is_better else Estimate(-gain.mean, -gain.high, -gain.low)
        interval = "no interval" if np.isnan(size.low) else f"95% interval {_interval(size)}"
        direction = "more" if is_better == meaning.is_gain else "less"
        return f"{display.amount(float(size.mean))} {direction} {meaning.noun} a round ({interval})"

    found = (
        f"over {worth.rounds:,} rounds, {worth.contextual} has {margin(worth.gain)} than "
        f"{worth.ordinary}, which ignores the context"
    )
    if worth.is_worth_using:
        return f"The context is worth using: {found}."
    if worth.gain.high < 0:
        return f"The context is not worth using: {found}."
    if not worth.gain.low > 0:
        return f"The context is not shown to be worth using: {found}."
    doubt = "it does no better than the best fixed arm"
    if worth.held_out is not None:
        doubt = (
            "it may only have learnt these rows' noise. On rows that it was not fitted to, a "
            f"linear rule has {margin(worth.held_out)} than the best fixed arm"
        )
    return f"The context is not shown to be worth using: {found}, but {doubt}."


def context_table(comparison: Outcome) -> tuple[tuple[str, ...], list[tuple[str, ...]]] | None:
    """The headings and the rows of the replays on a log, if there were any."""
    if not (comparison.context and comparison.context.replays):
        return None
    rows: list[tuple[str, ...]] = []
    for name, found in comparison.context.replays.items():
        shown = comparison._meaning.estimate(
            Estimate(*np.array([found.mean, found.low, found.high]))
        )
        uses, mean = "yes" if is_contextual(name) else "no", display.amount(float(shown.mean))
        rows.append((name, uses, mean, _interval(shown), f"{found.effective_rows:,.0f}"))
    mean = f"mean {comparison._meaning.noun}"
    return ("replayed on the log", "sees the context", mean, "95% interval", "effective rows"), rows


def context_method(comparison: Outcome) -> list[str]:
    if not (worth := comparison.context) or worth.gain is None:
        return []
    method = (
        "Each algorithm was shown the log's rows in order, and learnt from those in which it "
        "picked the logged arm. These intervals cover the chance in the log and in the learning."
    )
    if worth.held_out is not None:
        method = (
            "Regret is below 0 where an algorithm beats every fixed arm. As a check on rows that "
            "it was not fitted to, a linear rule on the context is ahead of the best fixed arm by "
            f"{display.amount(float(worth.held_out.mean))} a round (95% interval "
            f"{_interval(worth.held_out)})."
        )
    limit = (
        "The algorithms fit straight lines to the standardised contexts, and miss other effects."
    )
    return [f"{method} {limit}", *worth.notes]


def remarks(comparison: Outcome) -> list[str]:
    config, meaning = comparison.result.config, comparison._meaning
    seen = f"the {meaning.noun}s, negated and" if meaning.is_gain else "the losses"
    unscaled = "".join(f" ({name} saw losses of 0 and 1)" for name in config.get("binary", ()))
    limit = "are too narrow for a tail index below 2"
    if comparison.table.samples:
        limit = "cannot allow for a kind of row that is too rare to be in the log"
    return [
        f"The algorithms saw {seen} divided by sigma^(1/epsilon) = {config['loss_unit']:.4g}"
        f"{unscaled}; regret is {f'the {meaning.noun} forgone, ' * meaning.is_gain}in the table's "
        "unit. Its intervals cover the chance in the runs, not in the table. Those of the arms "
        f"take the rows to be independent, and {limit}.",
        *comparison.notes,
    ]


def summary(comparison: Outcome, *reading: str) -> str:
    """`reading` is lines on how the table was read, which follow the verdict."""
    settings = [
        f"  {entry.algorithm}: {knobs(entry)}" for entry in comparison.ranking if entry.knobs
    ]
    context = context_table(comparison)
    return "\n".join(
        [
            *map(display.printable, verdict(comparison)),
            "",
            *([*map(display.printable, reading), ""] if reading else []),
            *([display.aligned([context[0], *context[1]]), ""] if context else []),
            display.aligned([arm_headings(comparison), *arm_rows(comparison)]),
            *more_arms(comparison),
            "",
            setting(comparison),
            display.aligned([RANKING_HEADINGS, *ranking_rows(comparison)]),
            "",
            *(["Knobs", *settings] if settings else []),
            *map(display.printable, [*context_method(comparison), *remarks(comparison)]),
        ]
    )
