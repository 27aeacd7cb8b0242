"""A pytree as one flat array for each dtype.

Most of a small jitted call's time goes to handling its arguments and results, one array at a time.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbandit.core import checks
from jaxbandit.core.jaxprs import is_key, like


@dataclasses.dataclass(frozen=True)
class Packing:
    """How trees of one structure and shape are packed."""

    structure: Any
    leaves: tuple  # their shapes
    words: tuple  # the same, with each key as its words

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(like(tree))
        words = (jax.eval_shape(jax.random.key_data, x) if is_key(x) else x for x in leaves)
        return cls(structure, tuple(leaves), tuple(words))

    def pack(self, tree: Any) -> dict[str, Any]:
        """A key may be given as its words."""
        leaves = jax.tree.leaves(tree)
        xp, parts = checks.array_module(leaves), dict[str, list]()
        for leaf, form in zip(leaves, self.words, strict=True):
            numbers = xp.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
            parts.setdefault(form.dtype.name, []).append(numbers.astype(form.dtype).ravel())
        return {name: xp.concatenate(arrays) for name, arrays in parts.items()}

    def unpack(self, packed: dict[str, Any], *, keys_as_words: bool = False) -> Any:
        if not checks.is_traced(packed):
            packed = {name: np.asarray(array) for name, array in packed.items()}
        used, leaves = dict.fromkeys(packed, 0), []
        for leaf, form in zip(self.leaves, self.words, strict=True):
            name = form.dtype.name
            start, used[name] = used[name], used[name] + math.prod(form.shape)
            numbers = packed[name][start : used[name]].reshape(form.shape)
            if is_key(leaf) and not keys_as_words:
                numbers = jax.random.wrap_key_data(jnp.asarray(numbers), dtype=leaf.dtype)
            leaves.append(numbers)
        return self.structure.unflatten(leaves)
