"""The loop for a block of runs on a CPU."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbandit.core.pytree import rebuild
from jaxbandit.engine.batch.program import Program
from jaxbandit.engine.batch.rounds import Rounds
from jaxbandit.engine.cpu.barriers import with_barriers, with_words_paired
from jaxbandit.engine.trace.flattening import trace

# What is prepared ahead should fit in part of the cache.
_BYTES_AHEAD, _LONGEST_CHUNK = 3 * 2**15, 256


class CpuProgram(Program):
    sums_in_stages = True

    def advance(self, inputs: Any, carry: Any, done: Array, stops: Array) -> tuple[Any, Any]:
        arguments = inputs, carry, done, stops
        graph, result = trace(super().advance, *arguments)
        return rebuild(result, with_barriers(graph, jax.tree.leaves(arguments)))

    def _chunk_length(self, rounds: Rounds) -> int:
        return int(np.clip(_BYTES_AHEAD // max(rounds.bytes_ahead, 1), 1, _LONGEST_CHUNK))

    def _prepare(self, rounds: Rounds, done: Array) -> list[Array]:
        return with_words_paired(super()._prepare(rounds, done))
