"""`simulate(state=)`: where each run's policy starts."""

import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbandit.core.pytree import named_leaves
from jaxbandit.results.states import PerInstance
from jaxbandit.simulation.blocks import Group


def starting_states(
    state: Any, groups: Sequence[Group], instances: int, runs: int, local_runs: range
) -> str:
    """Give each group its members' states. Returns a digest of them."""
    if isinstance(state, PerInstance) and len(state) != instances:
        raise ValueError(f"state is of {len(state)} instances, but there are {instances}")
    for group in groups:
        expected = group.state_shapes
        group.states = []
        for index in group.indices:
            given = state[index] if isinstance(state, PerInstance) else state
            leaves = []
            for (name, like), leaf in zip(expected.items(), _leaves(given, expected), strict=True):
                leaf = as_stored(leaf, like.dtype)
                extra = leaf.shape[: max(leaf.ndim - like.ndim, 0)]
                if len(extra) == 2 and extra[0] == instances:
                    leaf, extra = leaf[index], extra[1:]
                if extra == (runs,):
                    leaf, extra = leaf[local_runs.start : local_runs.stop], (len(local_runs),)
                if extra not in [(), (len(local_runs),)] or leaf.shape != extra + like.shape:
                    raise ValueError(
                        f"{name} has shape {list(leaf.shape)}, but this policy needs "
                        f"{list(like.shape)}, or {[runs, *like.shape]} for one state a run"
                    )
                are_floats = all(jnp.issubdtype(x.dtype, jnp.floating) for x in (leaf, like))
                if not (are_floats or np.can_cast(leaf.dtype, like.dtype, "same_kind")):
                    raise ValueError(f"{name} is {leaf.dtype}, but this policy needs {like.dtype}")
                leaves.append(
                    np.broadcast_to(leaf.astype(like.dtype), (len(local_runs), *like.shape))
                )
            group.states.append(leaves)
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tuple(state) if isinstance(state, PerInstance) else state):
        digest.update(np.asarray(*named_leaves(leaf).values()).tobytes())
    return digest.hexdigest()[:32]


def as_stored(array: np.ndarray, expected: np.dtype) -> np.ndarray:
    """Earlier releases wrote types that NumPy lacks, such as bfloat16, as bytes with no type."""
    is_untyped = array.dtype.type is np.void and array.dtype.itemsize == expected.itemsize
    return array.view(expected) if is_untyped else array


def _leaves(state: Any, expected: dict[str, Any]) -> list[np.ndarray]:
    # A result that was loaded from a file has its state by name.
    is_named = isinstance(state, dict) and state.keys() == expected.keys()
    named = state if is_named else named_leaves(state)
    if named.keys() != expected.keys():
        raise ValueError(
            f"state is not of this policy: it has {', '.join(named) or 'no arrays'}, and the "
            f"policy's has {', '.join(expected) or 'none'}; pass result.state or policy.init()"
        )
    return [np.asarray(named[name]) for name in expected]
