"""From instances to a Result: what `simulate` and `sweep` share."""

import functools
import importlib.metadata
import platform
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxbandit._version import __version__
from jaxbandit.core import checks, files
from jaxbandit.core.settings import compiled_settings
from jaxbandit.results.result import Result
from jaxbandit.simulation.checkpoint import as_begun, open_checkpoint
from jaxbandit.simulation.driver import play
from jaxbandit.simulation.gathering import Gatherer
from jaxbandit.simulation.instances import Instance
from jaxbandit.simulation.machine import Machine
from jaxbandit.simulation.planning import SimulationPlan, plan_experiment


class SimulationError(RuntimeError):
    """Some runs failed. `result` holds all the runs, with NaN regret from each failure on."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


def run_experiment(
    instances: Sequence[Instance],
    labels: Sequence[dict[str, Any]] | None,
    *,
    on_failure: str,
    checkpoint: files.PathLike | None = None,
    progress: bool | None = None,
    **request: Any,
) -> Result:
    """`labels` has one entry an instance, or is None for a result with no axis of instances."""
    checks.choice("on_failure", on_failure, "raise", "mark")
    with compiled_settings(jax.enable_x64.value):
        plan = plan_experiment(instances, **request)
        if checkpoint is not None and (changes := as_begun(instances, checkpoint, plan)):
            plan = plan_experiment(changes.pop("instances", instances), **request, **changes)
        gatherer = Gatherer(plan)
        gatherer.allocate()
        with open_checkpoint(checkpoint, plan) as store:
            play(plan, store, progress, gatherer.add)
    result = gatherer.result(labels, _provenance(plan.machine))
    if on_failure == "raise" and result.failed_at.any():
        raise SimulationError(_failure_message(result, instances, plan), result)
    return result


@functools.cache
def _versions() -> dict[str, str]:
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {"jaxbandit": __version__, **versions, "python": platform.python_version()}


def _provenance(machine: Machine) -> dict[str, Any]:
    kind = machine.devices[0].device_kind
    return {"versions": dict(_versions()), "device": kind, "devices": len(machine.devices)}


def _failure_message(result: Result, instances: Sequence[Instance], plan: SimulationPlan) -> str:
    failed_at = np.atleast_2d(result.failed_at)
    first = np.where(failed_at > 0, failed_at, np.inf).argmin()
    instance, run = divmod(int(first), failed_at.shape[1])
    where = f" of instance {instance}" if result.labels else ""
    cause = getattr(instances[instance].policy, "failure_causes", "a non-finite loss or state")
    context = next(
        each for each in plan.groups if instance in each.indices
    ).game.environment.context
    if context and context.available is not None:
        cause += ", a sleeping arm played, or no probability on any available arm"
    return (
        f"run {result.run_numbers[run]}{where} failed in round {failed_at[instance, run]}: {cause} "
        f"({(failed_at > 0).sum()} of {failed_at.size} runs failed). The other runs are in this "
        'error\'s `result`; on_failure="mark" returns that instead of raising'
    )
