"""The best arm that regret is measured against: naming it, and choosing it from all the runs."""

from collections.abc import Iterable

import numpy as np

from jaxbandit.results.contents import Contents

_IN_WORDS = {
    "average": "the best arm on average",
    "run": "each run's best arm",
    "round": "each round's best arm",
}
COMPARATORS = tuple(_IN_WORDS)


def against(comparators: Iterable[str]) -> str:
    """The words that follow "regret", to say what it is measured against."""
    return "against " + " or ".join(_IN_WORDS[each] for each in dict.fromkeys(comparators))


def settle_regret[Result: Contents](result: Result) -> Result:
    """Blank failed runs, and take regret from the regret by arm where there is one. Works in place.

    The paper's regret is against the arm that is best in expectation, so the choice waits until
    all the runs are in.
    """
    failed_at = result.failed_at[..., None]
    is_sound = (failed_at == 0) | (result.rounds < failed_at)
    if (by_arm := result.recorded.get("regret_by_arm")) is not None:
        totals = by_arm.sum(-3, np.float64, keepdims=True, where=is_sound[..., None])
        best = np.where(np.isnan(totals), -np.inf, totals).argmax(-1, keepdims=True)
        against_best = np.take_along_axis(by_arm, best, -1)[..., 0]
        is_own = np.array([each.get("comparator") == "run" for each in result.config["instances"]])
        if is_own.any():
            is_own = is_own[:, None, None] if result.labels else is_own[0]
            against_best = np.where(is_own, np.fmax.reduce(by_arm, -1), against_best)
        # Instances with no regret by arm keep what they have.
        np.copyto(result.regret, against_best, where=~np.isnan(against_best))
    result.regret[~is_sound] = np.nan
    return result
