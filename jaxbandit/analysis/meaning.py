"""What a table's numbers were before they became losses, so that they can be shown as given."""

from typing import NamedTuple

import numpy as np

from jaxbandit.results.intervals import Estimate


class Meaning(NamedTuple):
    noun: str
    is_gain: bool  # whether more is better

    def shown(self, losses: np.ndarray) -> np.ndarray:
        return 0.0 - losses if self.is_gain else losses  # Plain negation would print 0 as -0.

    def estimate(self, loss: Estimate) -> Estimate:
        mean, low, high = map(self.shown, loss)
        return Estimate(mean, high, low) if self.is_gain else Estimate(mean, low, high)


# By the `values` of `read_table`.
MEANINGS = {
    "losses": Meaning("loss", is_gain=False),
    "rewards": Meaning("reward", is_gain=True),
    "prices": Meaning("log return", is_gain=True),
}
