"""The knobs behind the `practical` constructors. docs/tuning.md says how they were found."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array

from jaxbandit.core import checks

# Each knob at epsilon = 1.2 and at epsilon = 2.
KNOBS: dict[str, dict[str, tuple[float, float]]] = {
    "BonusINF": {"learning_rate_scale": (2.1, 0.59), "threshold_scale": (29.0, 9.6)},
    "BonusExp2": {"learning_rate_scale": (6.2, 1.7), "threshold_scale": (6.0, 6.0)},
    "LinearHTSPM": {
        "learning_rate_scale": (2.2, 1.2),
        "threshold_scale": (9.6, 9.6),
        "beta_bar_scale": (0.0003, 0.0011),
    },
}


def between(ends: tuple[float | Array, float | Array], epsilon: float | Array) -> float | Array:
    """Interpolate a knob geometrically in 1/epsilon. Below 1.2 it keeps its value at 1.2."""
    share = (1 / 1.2 - 1 / epsilon) / (1 / 1.2 - 1 / 2)
    share = jnp.maximum(share, 0) if isinstance(share, Array) else np.maximum(share, 0)
    return ends[0] ** (1 - share) * ends[1] ** share


def practical_knobs(algorithm: str, epsilon: float | Array) -> dict[str, Any]:
    """Keyword arguments for the algorithm's constructor."""
    epsilon = checks.epsilon(epsilon)
    return {name: between(ends, epsilon) for name, ends in KNOBS[algorithm].items()}


def linear_ht_spm_knobs(
    features: npt.ArrayLike, epsilon: float | Array, bonus: str | None
) -> dict[str, Any]:
    """`practical_knobs` for `LinearHTSPM`. With the leader's bonus they follow the number of arms.

    docs/many-arms.md gives the reasons, and the regret from 16 to 16,384 arms.
    """
    knobs = practical_knobs("LinearHTSPM", epsilon)
    if bonus == "leader":
        num_arms = len(checks.array("features", features, "arms", "columns"))
        # The second regulariser keeps some weight on every arm, so it costs K times beta-bar.
        knobs["beta_bar_scale"] *= min(1, 16 / num_arms)
        # One loss can put any arm in the lead once this knob is 8 / (1 - alpha), which is
        # 8 max(2, log K). Stay at 0.6 of that, and let no loss multiply a weight by more than e^3.
        knobs["threshold_scale"] = 8 * min(0.6 * max(2, math.log(num_arms)), 3.0)
    return knobs
