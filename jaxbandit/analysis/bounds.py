"""The regret rates in Zhao, Ito and Li (arXiv:2508.13679), as functions of the horizon.

Each is an order of growth with no constant, and without lower-order terms: compare its shape with
a curve, never its height. `overlay` draws one and labels it so.
"""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from jaxbandit.core import checks, display
from jaxbandit.results.rates import (
    linear_lower,
    linear_stochastic,
    linear_upper,
    multi_armed_stochastic,
    multi_armed_worst_case,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "linear_lower",
    "linear_stochastic",
    "linear_upper",
    "multi_armed_stochastic",
    "multi_armed_worst_case",
    "overlay",
]


def overlay(
    ax: "Axes", rounds: ArrayLike, rate: ArrayLike, *, ending_at: float, label: str
) -> None:
    """Draw a rate as a dotted line, scaled to end at the height `ending_at`."""
    heights = checks.array("rate", rate, "points")
    scaled = heights / checks.positive("the last value of rate", heights[-1]) * ending_at
    ax.plot(
        rounds,
        scaled,
        ":",
        color="0.2",
        label=f"{display.with_formulas(label)} (order only, no constant)",
    )
    ax.legend(frameon=False, fontsize="small")
