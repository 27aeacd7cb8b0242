"""How many runs a block should have on each kind of device. Each run is a lane.

`python -m benchmarks.neighbours` times the sizes on either side of the CPU's limits.
"""

import math
from typing import NamedTuple

# A CPU block should stay in one core's cache. A GPU wants few, wide kernels.
_CPU_BYTES, _CPU_MOST_LANES = 2**18, 256
# A single kernel has no cost of launching to spread over many lanes, so its block can be small
# enough for a faster cache.
_SINGLE_KERNEL_MOST_LANES = 128
_GPU_BYTES, _GPU_MOST_LANES = 2**28, 2**18
_WARP = 32
# With the runs first, a wide block matters more than the cache, as it shares each read of a table.
_PRODUCT_BYTES, _PRODUCT_MOST_LANES = 2**25, 32
# In a narrower block, reading a table costs more than the arithmetic that it saves.
FEWEST_FOR_TABLES = 4

# On a CPU, XLA vectorises well over 32 lanes or more, and fairly well over 8. In between it
# writes scalar code, unless unrolling is off. A block of one lane is vectorised along the run's own
# vectors, if long.
FEWEST_IN_VECTORS = 32
# Under this, LLVM unrolls the loop over the lanes of a light kernel before it can vectorise it.
FEWEST_IN_LOOPS = 64
_VECTOR = 16
_NARROW = 8
# In a single kernel, a block of one lane costs at most a quarter of a narrow block.
_MOST_ALONE = 3
_VECTORS_SUMMED = 4
_SHORT_VECTORS, _LONG_VECTORS = 64, 256

# Sizes of a run's working memory at which the best width changes.
_TINY_BYTES, _LIGHT_BYTES, _HEAVY_BYTES = 256, 2000, 12_000
_LONE_BYTES, _HUGE_BYTES = 48_000, 2**22


class Lane(NamedTuple):
    """What one run asks of its device."""

    working_bytes: int
    vector_length: int  # of the vectors that most of its work is on
    is_cpu: bool
    single_kernel: bool = False
    runs_first: bool = False
    longest_sum: int = 0

    def suits_single_kernel(self, lanes: int) -> bool:
        """For a larger run, launches cost little, and XLA writes better separate kernels.

        But those need a block of several lanes, which a simulation of very few would waste.
        """
        return (
            self.is_cpu
            and not self.runs_first
            and self.vector_length <= _SHORT_VECTORS
            and self.working_bytes < (_CPU_BYTES if lanes <= _MOST_ALONE else _HEAVY_BYTES)
        )

    def gains_by_unrolling(self, width: int) -> bool:
        """Sums over matrices need LLVM's unrolling, but it stops a narrow block vectorising."""
        is_narrow = not self.runs_first and _VECTOR <= width < FEWEST_IN_LOOPS
        return not is_narrow or self._sums_matrices

    @property
    def _sums_matrices(self) -> bool:
        return self.longest_sum > _VECTORS_SUMMED * self.vector_length

    @property
    def block_bytes(self) -> int:
        return _CPU_BYTES if self.is_cpu else _GPU_BYTES

    def best_width(self) -> int:
        fitting = self.block_bytes // self.working_bytes
        if self.runs_first:
            return min(max(_PRODUCT_BYTES // self.working_bytes, 1), _PRODUCT_MOST_LANES)
        if self.working_bytes >= _HUGE_BYTES:
            return max(fitting, 1)
        if not self.is_cpu:
            return min(fitting, _GPU_MOST_LANES) // _WARP * _WARP
        if self.vector_length >= _LONG_VECTORS and self.working_bytes >= _LONE_BYTES:
            return 1
        if not fitting:
            return _NARROW
        most = _SINGLE_KERNEL_MOST_LANES if self.single_kernel else _CPU_MOST_LANES
        # Vectors are worth more than staying in the cache.
        return max(min(fitting, most) // _VECTOR * _VECTOR, FEWEST_IN_LOOPS)

    def width_for(self, lanes: int) -> int:
        """The width of the blocks in which one thread or device plays this many lanes."""
        best = self.best_width()
        if self.single_kernel and lanes <= _MOST_ALONE:
            return 1
        if best == 1 or self.runs_first or self.working_bytes >= _HUGE_BYTES:
            return math.ceil(lanes / math.ceil(lanes / best))
        if self.is_cpu and (best == _NARROW or lanes <= self._most_in_narrow_blocks()):
            return _NARROW
        # Up to twice the best width costs less than one more turn of half-empty blocks.
        width = math.ceil(lanes / max(lanes // best, 1))
        return _round_up(width, _VECTOR if self.is_cpu else _WARP)

    def _most_in_narrow_blocks(self) -> int:
        """How many lanes are better played in narrow blocks than padded to one wide block.

        Padding is cheap for a light run, whose cost is launching kernels, and costly for others.
        """
        if self.single_kernel and not self._sums_matrices:
            return 0  # Without unrolling, a block of one vector costs less than a narrow one.
        if self.single_kernel:
            return min(1 + self.working_bytes // _TINY_BYTES, 3) * _NARROW
        turns = 1 + (self.working_bytes >= _LIGHT_BYTES) + (self.working_bytes >= _HEAVY_BYTES)
        return turns * _NARROW


def _round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple
