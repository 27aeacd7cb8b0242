"""An agent on disk. docs/formats.md has the format."""

import dataclasses
import json
import zipfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbandit.core import files
from jaxbandit.core.jaxprs import is_key
from jaxbandit.core.pytree import arguments, named_leaves
from jaxbandit.core.registry import built_in_classes, is_built_in
from jaxbandit.policies.base import Policy

FORMAT_VERSION = 1
_ARGUMENT = "arguments/"


def write(path: files.PathLike, policy: Any, state: Any, account: dict[str, Any]) -> None:
    """Store a policy, its state, and the `account` of the choices that the agent has made."""
    _check_replaceable(path)
    given = _arguments(policy)
    plain = {name: value for name, value in given.items() if _is_plain(value)}
    arrays = {name: value for name, value in given.items() if isinstance(value, np.ndarray)}
    about = {
        "type": type(policy).__name__,
        "can_be_rebuilt": is_built_in(policy) and len(plain) + len(arrays) == len(given),
        "arguments": plain,
    }
    files.write_arrays(
        path,
        {
            "format_version": np.array(FORMAT_VERSION),
            "agent": np.array(json.dumps({"policy": about, **account}).encode()),
            **{_ARGUMENT + name: value for name, value in arrays.items()},
            **{name: np.asarray(_bits(leaf)) for name, leaf in named_leaves(state).items()},
        },
    )


class Saved:
    """The contents of an agent's file."""

    def __init__(self, path: files.PathLike) -> None:
        self._path, self._arrays = path, files.read_arrays(path)
        if not {"format_version", "agent"} <= self._arrays.keys():
            raise ValueError(f"{path} is not a file that Agent.save wrote")
        if (version := int(self._arrays["format_version"])) > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this jaxbandit reads up to "
                f"{FORMAT_VERSION}; upgrade jaxbandit"
            )
        self.account = json.loads(self._arrays["agent"].item())
        self._about = self.account.pop("policy")
        self._arguments = self._about["arguments"] | {
            name.removeprefix(_ARGUMENT): value
            for name, value in self._arrays.items()
            if name.startswith(_ARGUMENT)
        }

    def rebuild_policy(self) -> Policy:
        name = self._about["type"]
        if not self._about["can_be_rebuilt"]:
            raise ValueError(
                f"the {name} in {self._path} has code of your own, which no file holds; "
                "build it as before, and pass it: Agent.load(path, policy)"
            )
        if name not in (known := built_in_classes(Policy)):
            raise ValueError(f"this jaxbandit has no {name}, which {self._path} holds; upgrade it")
        return known[name](**self._arguments)

    def check_policy(self, policy: Any) -> None:
        """Refuse another policy than the saved one, to which the state would mean another thing."""
        if (name := type(policy).__name__) != self._about["type"]:
            raise ValueError(f"{self._path} holds a {self._about['type']}, but policy is a {name}")
        for name, new in _arguments(policy).items():
            if name in self._arguments and not _is_same(old := self._arguments[name], new):
                raise ValueError(
                    f"{self._path} was saved with {name}={old!r:.80}, but policy has "
                    f"{name}={new!r:.80}; build the policy as before, or start a new Agent"
                )

    def state(self, like: Any) -> Any:
        """The saved state, in the structure of `like`."""
        expected = named_leaves(like, keys_as_words=False)
        found = {name: value for name, value in self._arrays.items() if name.startswith("state")}
        for name in sorted(expected.keys() | found.keys()):
            if (old := _layout(found.get(name))) != (new := _layout(expected.get(name))):
                raise ValueError(
                    f"{name} is {old} in {self._path}, but {new} in this policy; "
                    "build the policy as before, or start a new Agent"
                )
        leaves = [_from_bits(found[name], leaf) for name, leaf in expected.items()]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _check_replaceable(path: files.PathLike) -> None:
    place = files.resolved(path)
    if not place.is_file() or not place.stat().st_size:
        return
    if zipfile.is_zipfile(place):
        with zipfile.ZipFile(place) as archive:
            if "agent.npy" in archive.namelist():
                return
    raise ValueError(f"{path} exists, and is not an agent's file; remove it, or save elsewhere")


def _arguments(policy: Any) -> dict[str, Any]:
    """The constructor's arguments, with numbers as Python's or as NumPy arrays."""

    def on_host(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            array = np.asarray(_bits(value))
            return array.item() if not array.ndim else array if array.dtype.kind in "biuf" else ...
        return value

    given = arguments(policy) if dataclasses.is_dataclass(policy) else ()
    return {name: on_host(value) for name, value in given}


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, int | float | str)


def _is_same(old: Any, new: Any) -> bool:
    if not all(isinstance(value, int | float | np.ndarray) for value in (old, new)):
        return _is_plain(old) and _is_plain(new) and old == new
    if np.shape(old) != np.shape(new):
        return False
    # A design that was found on another machine differs in its last digits.
    tolerance = 1e-7 if np.asarray(old).dtype.kind == "f" else 0
    return np.allclose(old, new, rtol=tolerance, atol=0, equal_nan=True)


def _bits(leaf: Any) -> Any:
    """A leaf in a type that NumPy's files hold."""
    if is_key(leaf):
        return jax.random.key_data(leaf)
    return leaf.view(f"u{leaf.dtype.itemsize}") if leaf.dtype.kind == "V" else leaf


def _from_bits(bits: np.ndarray, like: jax.Array) -> jax.Array:
    if is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(bits), impl=jax.random.key_impl(like))
    if like.dtype.kind == "V" and bits.dtype.kind == "u":
        return jnp.asarray(bits.view(like.dtype))
    return jnp.asarray(bits.astype(like.dtype))


def _layout(leaf: Any) -> str:
    """A float's width is left out, since earlier releases gave some of a user's arrays another."""
    if leaf is None:
        return "absent"
    bits = _bits(leaf)
    return f"{'float' if bits.dtype.kind == 'f' else bits.dtype}{list(bits.shape)}"
