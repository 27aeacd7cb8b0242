"""Keeping mean losses linear in the arms' features."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.core import checks
from jaxbandit.core.arrays import AnyArray

# Wide enough for means that were computed in float32.
_TOLERANCE = 1e-5


def checked_features(features: Any, **linear: AnyArray) -> AnyArray | None:
    """The optional `features` argument. Each vector [K] of `linear` must be features @ theta."""
    if features is None:
        return None
    features = checks.array("features", features, "arms", "dimension")
    for name, values in linear.items():
        if len(values) != len(features):
            raise ValueError(
                f"features has {len(features)} rows, but {name} has {len(values)} arms"
            )
        if not checks.is_traced(features, values) and not is_linear(values, features):
            raise ValueError(
                f"{name} must be linear in the features, but no theta gives {values}; "
                "pass features @ theta, or leave out features"
            )
    return features


def is_linear(values: ArrayLike, features: AnyArray) -> bool | Array:
    """Whether values [K] = features @ theta for some theta."""
    xp = checks.array_module(values, features)
    sizes = xp.abs(features).max(0)
    columns = features / xp.where(sizes > 0, sizes, 1)[None]
    theta = xp.linalg.lstsq(columns, values)[0]
    misfit = (columns * theta[None]).sum(1) - values
    return xp.abs(misfit).max() <= _TOLERANCE * xp.abs(values).max()


def has_intercept(features: AnyArray) -> bool | Array:
    """Whether some theta gives every arm the same non-zero mean."""
    return is_linear(np.ones(len(features)), features)
