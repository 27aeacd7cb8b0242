"""The blocks' snapshots and last states, put in their places as [instances, runs, ...]."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxbandit.core.jaxprs import is_key, size_in_bytes
from jaxbandit.game.records import AUDIT
from jaxbandit.game.round import Carry
from jaxbandit.results import states
from jaxbandit.results.regret import settle_regret
from jaxbandit.results.result import Result
from jaxbandit.simulation.blocks import Block, Group
from jaxbandit.simulation.planning import SimulationPlan
from jaxbandit.simulation.recording import require_room

# Last states that take more than this are kept only if `Record(state=True)` asks for them.
_UNASKED_STATE_BYTES = 2**26
_WITHOUT_REGRET_BY_ARM = (
    '. The regret against each arm is among those numbers. comparator="run" does without it, '
    "unless the environment sets adaptive = True or jb.Record asks for regret_by_arm"
)


class Gatherer:
    def __init__(self, plan: SimulationPlan) -> None:
        """Refuses what would not fit in memory, and allocates nothing yet."""
        self._plan, groups = plan, plan.groups
        self._shape = len(plan.config["instances"]), len(plan.runs)
        shapes: dict[str, list[tuple[int, ...]]] = {"regret": [()]}
        self._dtypes: dict[str, np.dtype] = {}
        for group in groups:
            for field, like in group.shapes.fields.items():
                field = _public(field)
                shapes.setdefault(field, []).append(like.shape)
                self._dtypes[field] = np.result_type(
                    self._dtypes.get(field, like.dtype), like.dtype
                )
        self._dtypes["regret"] = np.dtype(np.float64)
        if uneven := [field for field, each in shapes.items() if len(set(map(len, each))) > 1]:
            raise ValueError(f"cannot record {uneven[0]!r}: its axes differ between the instances")
        # Instances with fewer arms than others are padded.
        self._widest = {
            field: tuple(map(max, zip(*each, strict=True))) for field, each in shapes.items()
        }
        numbers = sum(int(np.prod(shape)) for shape in self._widest.values())
        advice = _WITHOUT_REGRET_BY_ARM if "regret_by_arm" in shapes else ""
        self.bytes = require_room(len(plan.rounds), math.prod(self._shape), numbers, advice)
        state_bytes = len(plan.runs) * sum(
            len(group.indices) * size_in_bytes(group.state_shapes) for group in groups
        )
        self._keeps_state = plan.record.state or state_bytes <= _UNASKED_STATE_BYTES

    def allocate(self) -> None:
        self._fields = {
            field: np.full(
                (*self._shape, len(self._plan.rounds), *shape),
                np.nan if jax.dtypes.issubdtype(self._dtypes[field], np.floating) else 0,
                self._dtypes[field],
            )
            for field, shape in self._widest.items()
        }
        self._replayed: list[int] = []
        self._failed_at: np.ndarray = np.zeros(self._shape, np.int64)
        self._states = {
            group: [
                np.empty((len(group.indices), self._shape[1], *like.shape), like.dtype)
                for like in group.state_shapes.values()
            ]
            for group in self._plan.groups
            if self._keeps_state
        }

    def add(
        self,
        group: Group,
        block: Block,
        snapshots: dict[str, np.ndarray],
        last: Carry,
        replayed: int,
    ) -> None:
        def runs_first(values: Any) -> np.ndarray:
            return np.moveaxis(np.asarray(values)[..., : len(block.runs)], -1, 0)

        self._replayed.append(replayed)
        places = group.indices[block.members], block.runs
        self._failed_at[places] = runs_first(last.failed_at)
        for field, values in snapshots.items():
            by_run = runs_first(values)
            self._fields[_public(field)][*places, *map(slice, by_run.shape[1:])] = by_run
        if self._keeps_state:
            for kept, leaf in zip(self._states[group], jax.tree.leaves(last.policy), strict=True):
                words = np.swapaxes(jax.random.key_data(leaf), -1, -2) if is_key(leaf) else leaf
                kept[block] = runs_first(words)

    def result(self, labels: Sequence[dict[str, Any]] | None, provenance: dict[str, Any]) -> Result:
        plan, fields, failed_at = self._plan, self._fields, self._failed_at
        if AUDIT in fields:
            self._audit(fields.pop(AUDIT))
        if not plan.machine.is_cpu:
            provenance = provenance | {"replayed_chunks": sum(self._replayed)}
        state = self._last_states()
        if labels is None:
            fields, failed_at = {name: values[0] for name, values in fields.items()}, failed_at[0]
            state = states.select(state, 0)
        regret, numbers = fields.pop("regret"), np.array(plan.runs)
        labels = tuple(labels or ())
        result = Result(
            plan.rounds, regret, failed_at, numbers, fields, labels, plan.config, provenance, state
        )
        return settle_regret(result)

    def _last_states(self) -> Any:
        each: list[Any] = [None] * self._shape[0]
        for group, leaves in self._states.items():
            structure: Any = jax.tree.structure(group.shapes.carry.policy)
            for member, index in enumerate(group.indices):
                each[index] = structure.unflatten(leaf[member] for leaf in leaves)
        return states.of_instances(each)

    def _audit(self, audit: np.ndarray) -> None:
        """Count regret on the arms played, where they cannot have come from the probabilities."""
        drift, variance, largest = np.moveaxis(audit.astype(np.float64), -1, 0)
        # By Freedman's inequality, true probabilities pass this limit at any one point with a
        # probability under 1e-9. The last term allows for their rounding.
        rounding = 1e-6 * self._plan.rounds * np.nansum(largest, 1)
        limit = 7 * np.sqrt(np.nansum(variance, 1)) + 16 * np.fmax.reduce(largest, 1) + rounding
        for index in np.flatnonzero((np.abs(np.nansum(drift, 1)) > limit).any(1)):
            self._fields["regret"][index] += drift[index]
            if "regret_by_arm" in self._fields:
                self._fields["regret_by_arm"][index] += drift[index, ..., None]
            name = self._plan.config["instances"][index]["policy"]["type"]
            warnings.warn(
                f"{name}.select does not follow {name}.probabilities, so regret is counted on the "
                "arms played; define only one of the two",
                stacklevel=2,
            )


def _public(field: str) -> str:
    return "regret" if field == "dynamic_regret" else field
