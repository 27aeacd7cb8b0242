"""Keeping each block's progress on disk. docs/formats.md has the format."""

import contextlib
import dataclasses
import itertools
import json
import math
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbandit.core import compat, files
from jaxbandit.core.jaxprs import is_key
from jaxbandit.game.records import AUDIT
from jaxbandit.game.round import Carry
from jaxbandit.numerics.design import never_giving_up
from jaxbandit.results.description import can_compare_code, describe, first_difference, trace_of
from jaxbandit.simulation.blocks import Layout
from jaxbandit.simulation.instances import Instance
from jaxbandit.simulation.planning import SimulationPlan
from jaxbandit.simulation.starting import as_stored

FORMAT_VERSION = 2
_MANIFEST = "manifest.npz"
_START_AGAIN = "To start again, delete its manifest.npz and block-*.npz, or use another folder"


class Progress(NamedTuple):
    """How far a block has come."""

    done: int
    carry: Carry
    snapshots: dict[str, np.ndarray]  # [points so far, ..., lanes]


@contextlib.contextmanager
def open_checkpoint(
    path: files.PathLike | None, plan: SimulationPlan
) -> Iterator["Checkpoint | None"]:
    """Begin in the folder, or go on with what is there, which then settles the plan's layouts."""
    if path is None:
        yield None
        return
    folder = _folder(path, plan)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {folder} is a file")
    with files.locked(folder):
        yield Checkpoint(folder, plan)


def as_begun(
    instances: Sequence[Instance], path: files.PathLike, plan: SimulationPlan
) -> dict[str, Any]:
    """The arguments of `plan_experiment` that must change for an earlier release's folder.

    A run ends by the rules that it began with.
    """
    folder, changes = _folder(path, plan), dict[str, Any]()
    try:
        manifest = _manifest(folder)
    except (OSError, ValueError):
        return changes
    pairs = zip(instances, manifest["config"]["instances"], strict=False)
    revised = [
        each._replace(policy=_policy_as_begun(each.policy, old["policy"])) for each, old in pairs
    ]
    if any(new.policy is not old.policy for new, old in zip(revised, instances, strict=False)):
        changes["instances"] = [*revised, *instances[len(revised) :]]
        warnings.warn(
            f"the checkpoint in {path} began with an earlier default of central_moment or of the "
            "optimal design, and keeps it",
            stacklevel=4,
        )
    is_same = not first_difference(manifest["config"], plan.config)
    if is_same and len(manifest["layouts"]) < len(plan.groups):
        changes["trusts_integers"] = True
        warnings.warn(
            f"the checkpoint in {path} began with your swept integer fields as 32-bit data, and "
            "goes on so. If your code computes a number past 2^31 from them, use another folder",
            stacklevel=4,
        )
    for number, group in enumerate(plan.groups):
        if "regret" in group.shapes.fields and _has_regret_by_arm(folder, number):
            changes["unasked_bytes"] = math.inf
    return changes


def _policy_as_begun(policy: Any, described: dict[str, Any]) -> Any:
    def differs(name: str, policy: Any = policy) -> str | None:
        return first_difference(described.get(name), describe(getattr(policy, name, None)))

    if earlier := compat.earlier_defaults(policy, described):
        return dataclasses.replace(policy, **earlier)
    if compat.may_have_another_design(policy, differs):
        with never_giving_up():
            rebuilt = dataclasses.replace(policy)
        return policy if differs("exploration", rebuilt) else rebuilt
    return policy


def _has_regret_by_arm(folder: Path, group: int) -> bool:
    for path in itertools.islice(folder.glob(f"block-{group}-*.npz"), 1):
        with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return "snapshots/regret_by_arm.npy" in archive.namelist()
    return False


def _folder(path: files.PathLike, plan: SimulationPlan) -> Path:
    index, parts = plan.part
    return files.resolved(path) / (f"part-{index}-of-{parts}" if parts > 1 else "")


def _manifest(folder: Path) -> dict[str, Any]:
    try:
        arrays = files.read_arrays(folder / _MANIFEST)
        version = int(arrays["format_version"])
        manifest = json.loads(arrays["manifest"].tobytes())
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"the checkpoint in {folder} is damaged ({error}). {_START_AGAIN}"
        ) from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the checkpoint in {folder} has format {version}, and this jaxbandit reads up to "
            f"{FORMAT_VERSION}; upgrade jaxbandit"
        )
    return manifest | {"version": version}


class Checkpoint:
    """A manifest, and a file for each block, each replaced in one step.

    Attributes:
        is_foreign: whether another version wrote it. It is then checked, and `adopt` rewrites its
            manifest.
        unproven: the instances with a user's code whose trace cannot be compared with the folder's.
    """

    def __init__(self, folder: Path, plan: SimulationPlan) -> None:
        self.folder, self._plan, self.is_foreign = folder, plan, False
        self.unproven: set[int] = set()
        if (folder / _MANIFEST).exists():
            self._read_manifest()
        elif any(folder.glob("block-*.npz")):
            raise ValueError(
                f"the checkpoint in {folder} is damaged: {_MANIFEST} is missing. " + _START_AGAIN
            )
        else:
            self._token = np.random.default_rng().bytes(8).hex()
            self.adopt()
        for name in (_MANIFEST, "block-*.npz"):
            for leftover in folder.glob(f".{name}.*{files.UNFINISHED_SUFFIX}"):
                leftover.unlink(missing_ok=True)

    def adopt(self) -> None:
        manifest = {
            "token": self._token,
            "config": self._plan.config,
            "layouts": self._plan.layouts,
        }
        text = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
        arrays = {"format_version": np.array(FORMAT_VERSION), "manifest": text}
        files.write_arrays(self.folder / _MANIFEST, arrays)

    def has(self, name: str) -> bool:
        return self._path(name).exists()

    def save(self, name: str, progress: Progress) -> None:
        arrays = {"owner": np.array(f"{self._token}/{name}"), "done": np.array(progress.done)}
        for path, leaf in jax.tree.leaves_with_path(progress.carry):
            arrays[_leaf_name(path)] = np.asarray(
                jax.random.key_data(leaf) if is_key(leaf) else leaf
            )
        arrays |= {f"snapshots/{field}": values for field, values in progress.snapshots.items()}
        files.write_arrays(self._path(name), arrays)

    def load(self, name: str, like: Carry, fields: dict[str, Any]) -> Progress:
        """A block's last saved progress. `like` is its first carry, and `fields` its snapshot's."""
        path = self._path(name)

        def restore(place: Any, leaf: Any) -> Any:
            name = _leaf_name(place)
            if name.startswith("carry.audit") and name not in arrays:
                return leaf
            stored: Any = arrays[name if name in arrays else compat.name_in_format_1(name)]
            if is_key(leaf):
                stored = jax.random.wrap_key_data(stored, impl=jax.random.key_impl(leaf))
            else:
                # Earlier releases gave some of a user's arrays other types.
                stored = as_stored(stored, leaf.dtype).astype(leaf.dtype)
            if stored.shape != leaf.shape:
                raise ValueError(f"{name} has the wrong shape")
            return stored

        try:
            arrays = files.read_arrays(path)
            if str(arrays["owner"]) != f"{self._token}/{name}":
                raise ValueError("it belongs to another block or checkpoint")
            found = {key: key.removeprefix("snapshots/") for key in arrays}
            snapshots = {
                field: as_stored(arrays[key], fields.get(field, arrays[key]).dtype)
                for key, field in found.items()
                if key != field
            }
            is_alike = snapshots.keys() - {AUDIT} == fields.keys() - {AUDIT} and (
                like.fixed is None or "carry.fixed.value" in arrays
            )
            if is_alike:
                return Progress(
                    int(arrays["done"]), jax.tree.map_with_path(restore, like), snapshots
                )
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"the checkpoint file {path} is damaged ({error}). Delete that file to redo its "
                "runs alone; the others keep their progress"
            ) from error
        begun = "average" if "regret_by_arm" in snapshots else "run"
        raise ValueError(
            f"the checkpoint in {self.folder} is of another configuration: it measured regret in "
            f"another way. If comparator={begun!r} does not let it go on, use another folder"
        )

    def _path(self, name: str) -> Path:
        return self.folder / f"block-{name}.npz"

    def _read_manifest(self) -> None:
        config, manifest = self._plan.config, _manifest(self.folder)
        if difference := first_difference(manifest["config"], config):
            raise ValueError(
                f"the checkpoint in {self.folder} is of another configuration: {difference}. "
                "Restore that setting, or use another folder"
            )
        self._token = manifest["token"]
        self._plan.layouts = [Layout(*layout) for layout in manifest["layouts"]]
        pairs = zip(manifest["config"]["instances"], config["instances"], strict=True)
        self.unproven = {
            index
            for index, (old, new) in enumerate(pairs)
            for side in ("policy", "environment")
            if trace_of(new[side]) and not can_compare_code(old[side], new[side])
        }
        self.is_foreign = manifest["version"] < FORMAT_VERSION or bool(self.unproven)


def _leaf_name(path: Any) -> str:
    return "carry" + jax.tree_util.keystr(path)
