"""Whether float32 can tell an environment's arms apart."""

import jax
import numpy as np

from jaxbandit.core import compat

_MOST_ROWS_CHECKED = 4096


def check_gaps(environment: object) -> None:
    """Refuse means whose differences float32 would round away."""
    if jax.enable_x64.value:
        return
    for name, given in compat.means_to_resolve(environment):
        means = np.atleast_2d(np.asarray(given, np.float64))
        means = means[:: max(len(means) // _MOST_ROWS_CHECKED, 1)]
        with np.errstate(over="ignore", invalid="ignore"):
            rounded = means.astype(np.float32).astype(np.float64)
            gaps, kept = (each - each.min(-1, keepdims=True) for each in (means, rounded))
            lost, widest = np.abs(kept - gaps).max(-1).mean(), gaps.max(-1).mean()
        # Means that differ by their own rounding, like 0.1 + 0.2 and 0.3, are meant to tie.
        if lost > 0.01 * widest + 1e-14 * np.abs(means).max():
            raise ValueError(
                f"the environment's {name} reach {np.abs(means).max():g} but differ by only "
                f"{widest:g}, which float32 cannot resolve; subtract a constant from the "
                'losses, or use float64: jax.config.update("jax_enable_x64", True)'
            )
