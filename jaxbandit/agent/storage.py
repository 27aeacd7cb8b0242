"""An agent on disk. docs/formats.md has the format."""

import contextlib
import hashlib
import json
import math
import os
import secrets
import shutil
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbandit.agent import recipes
from jaxbandit.core import files
from jaxbandit.core.pytree import named_leaves, rebuild

FORMAT_VERSION = 2


def write(
    path: files.PathLike, policy: Any, state: dict, account: dict[str, Any], expected: str | None
) -> tuple[str, Path | None]:
    """Store a policy, its state by name, and the agent's `account`.

    `expected` is the stamp that this agent last saw at the path, and a file with another is kept.
    Returns the new stamp, and where that file went.
    """
    recipe, arrays = recipes.recipe_of(policy)
    # One member of the archive for the whole state, since each member is slow to read.
    index = {name: [array.dtype.name, array.shape] for name, array in state.items()}
    arrays["state"] = np.frombuffer(b"".join(array.tobytes() for array in state.values()), np.uint8)
    about = {"policy": recipe, "state": index, **account, "save": secrets.token_hex(8)}
    text = json.dumps(about).encode()
    place = files.resolved(path)
    with _one_save_at_a_time(place.parent):
        found, kept = _stamp_at(place, path), None
        if expected and found and found != expected:
            kept = place.with_name(f"{place.stem}.displaced-{found[:8]}{place.suffix}")
            with files.replacing(kept) as copy, place.open("rb") as original:
                shutil.copyfileobj(original, copy)
        header = {"format_version": np.array(FORMAT_VERSION), "agent": np.array(text)}
        files.write_arrays(path, header | arrays)
    return _stamp(text), kept


class Saved:
    """The contents of an agent's file."""

    def __init__(self, path: files.PathLike) -> None:
        self._path, self.arrays = path, files.read_arrays(path)
        if not {"format_version", "agent"} <= self.arrays.keys():
            raise ValueError(f"{path} is not a file that Agent.save wrote")
        if (version := int(self.arrays["format_version"])) > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this jaxbandit reads up to "
                f"{FORMAT_VERSION}; upgrade jaxbandit"
            )
        text = self.arrays["agent"].item()
        self.account, self.stamp = json.loads(text), _stamp(text)
        if version >= 2:
            state = _split(self.arrays.pop("state"), self.account["state"])
            self.arrays |= state

    def policy(self, given: Any) -> Any:
        """The policy that was saved: rebuilt, or `given` if it is the same."""
        if given is None:
            return recipes.rebuilt(self.account["policy"], self.arrays, str(self._path))
        recipes.check_same(given, self.account["policy"], self.arrays, str(self._path))
        return given


def state_from(arrays: dict[str, np.ndarray], like: Any, source: str) -> Any:
    """The state among the arrays, in the structure of `like`, whose keys are given as words."""
    expected = named_leaves(like)
    found = {name: value for name, value in arrays.items() if name.startswith("state")}
    for name in expected.keys() & found.keys():
        # Version 1 stored the types that NumPy lacks, such as bfloat16, as unsigned integers.
        if files.is_extra(dtype := expected[name].dtype) and found[name].dtype.kind == "u":
            found[name] = found[name].view(dtype)
    for name in sorted(expected.keys() | found.keys()):
        if (old := _layout(found.get(name))) != (new := _layout(expected.get(name))):
            raise ValueError(
                f"{name} is {old} in {source}, but {new} in this policy; "
                "build the policy as before, or start a new Agent"
            )
    return rebuild(like, (found[name] for name in expected))


def _split(content: np.ndarray, index: dict[str, list]) -> dict[str, np.ndarray]:
    arrays, start = {}, 0
    for name, (dtype, shape) in index.items():
        arrays[name] = np.frombuffer(content, dtype, math.prod(shape), start).reshape(shape)
        start += arrays[name].nbytes
    return arrays


def _layout(leaf: Any) -> str:
    """A float's width is left out, since earlier releases gave some of a user's arrays another."""
    if leaf is None:
        return "absent"
    kind = "float" if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype
    return f"{kind}{list(leaf.shape)}"


def _stamp(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()


def _stamp_at(place: Path, shown: files.PathLike) -> str | None:
    """That of the agent's file which is there, or None if there is no file to lose."""
    if not place.is_file() or not place.stat().st_size:
        return None
    if zipfile.is_zipfile(place):
        with zipfile.ZipFile(place) as archive:
            if "agent.npy" in archive.namelist():
                with contextlib.suppress(zipfile.BadZipFile, ValueError):
                    return _stamp(np.lib.format.read_array(archive.open("agent.npy")).item())
                return "damaged"
    raise ValueError(f"{shown} exists, and is not an agent's file; remove it, or save elsewhere")


@contextlib.contextmanager
def _one_save_at_a_time(folder: Path) -> Iterator[None]:
    """Lock the folder itself, which leaves no file behind. Not every system can."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
