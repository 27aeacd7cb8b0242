"""What a comparison holds. Its sentences and files are made from this."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxbandit.analysis.arms import Arms, Spread, samples_of, spread_of
from jaxbandit.analysis.context_worth import ContextWorth
from jaxbandit.analysis.meaning import MEANINGS, Meaning
from jaxbandit.analysis.tails import Tails
from jaxbandit.data.table import Table
from jaxbandit.results.intervals import Estimate
from jaxbandit.results.result import Result


class Standing(NamedTuple):
    """One algorithm's final regret. It is NaN if any of its runs failed."""

    algorithm: str
    regret: Estimate
    behind: Estimate  # the winner, paired run by run
    failed_runs: int
    knobs: dict[str, float]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The fields of `Comparison`, which describes them."""

    table: Table
    tails: Tails
    replay: bool
    epsilon: float
    sigma: float
    arms: Arms
    result: Result
    ranking: list[Standing]
    notes: list[str]
    context: ContextWorth | None = None

    @property
    def _meaning(self) -> Meaning:
        return MEANINGS[self.table.meaning]

    @functools.cached_property
    def spread(self) -> Spread:
        played = slice(self.horizon if self.replay else None)
        samples = samples_of(self.table)
        return spread_of([(self._meaning.shown(x[played]), w[played]) for x, w in samples])

    @property
    def _is_binary(self) -> bool:
        return "binary" in self.result.config

    @property
    def means(self) -> np.ndarray:
        return self.arms.loss.mean

    @property
    def horizon(self) -> int:
        return int(self.result.rounds[-1])

    @property
    def uniform_regret(self) -> float:
        return self.horizon * float((self.means - self.means.min()).mean())
