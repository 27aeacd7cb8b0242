"""What a result holds. Plots and tables read this, and `Result` offers them as its methods."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbandit.results import labels as labelling


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Contents:
    """The fields of `Result`, which describes them."""

    rounds: np.ndarray
    regret: np.ndarray
    failed_at: np.ndarray
    run_numbers: np.ndarray
    recorded: dict[str, np.ndarray]
    labels: tuple[dict[str, Any], ...]
    config: dict[str, Any]
    provenance: dict[str, Any]
    state: Any = None

    def _comparators(self) -> tuple[str, ...]:
        """What each instance's regret is measured against."""
        by_arm = self.recorded.get("regret_by_arm", np.full(self.regret.shape, np.nan))
        # Format 1 does not say, and averaged exactly where it kept regret by arm.
        averaged = ~np.isnan(by_arm.reshape(len(self.config["instances"]), -1)).all(1)
        return tuple(
            instance.get("comparator", "average" if was_averaged else "run")
            for instance, was_averaged in zip(self.config["instances"], averaged, strict=True)
        )

    def _samples(self) -> tuple[str, list[Any]]:
        """What lies along the axis of runs: "run" and their numbers, or a pooled axis's values."""
        if pooled := self.config.get("pooled"):
            return pooled[-1]["axis"], pooled[-1]["values"]
        return "run", self.run_numbers.tolist()

    def _is_part(self) -> bool:
        return "pooled" not in self.config and len(self.run_numbers) < self.config["runs"]

    def _names(self, axes: Sequence[str] | None = None, *, in_full: bool = False) -> list[str]:
        """The instances by `axes`. In full, or where those say nothing, also by `select`'s."""
        names = labelling.names(self.labels or ({},), axes)
        selected = self.config.get("selected", {})
        if names[0]:
            prefix = labelling.names([selected])[0] if in_full else ""
            return [f"{prefix}, {name}" for name in names] if prefix else names
        kinds = {each["policy"]["type"] for each in self.config["instances"]}
        kind = {"policy": kinds.pop() if len(kinds) == 1 else "Regret"}
        return labelling.names([kind | selected]) * len(names)
