"""For rules that have no meaning unless every loss is in [0, 1]."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbandit.baselines.base import MultiArmed
from jaxbandit.core import checks
from jaxbandit.core.pytree import static

_REMEDY = "rescale the losses, or pass clip=True"


class UnitLosses(MultiArmed):
    """Any other loss is an error on the host, and marks its run in compiled code."""

    clip: bool = static(default=False, kw_only=True)

    failure_causes: ClassVar[str] = f"a loss that is not in [0, 1]; {_REMEDY}"

    def __post_init__(self) -> None:
        if not isinstance(self.clip, bool):
            raise ValueError(f"clip must be True or False, got {self.clip!r}")
        super().__post_init__()

    def _feedback(
        self, arm: ArrayLike, loss: ArrayLike, probability: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        arm, checked = super()._feedback(arm, loss, probability)
        if self.clip:
            return arm, jnp.clip(checked, 0, 1)
        if not checks.is_traced(loss) and not 0 <= float(np.asarray(loss)) <= 1:
            raise ValueError(f"{type(self).__name__} needs a loss in [0, 1], got {loss}; {_REMEDY}")
        return arm, jnp.where((checked >= 0) & (checked <= 1), checked, jnp.nan)
