"""XLA's options for our own compilations. They bear on speed alone, and change no setting."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

OPTIONS = {
    "xla_disable_hlo_passes": ",".join(
        [
            # Blocks already keep every core busy, and handing half a kernel to another thread
            # costs more than the kernel.
            "cpu-parallel-task-assigner",
            # It drops optimization barriers before fusion, which then recomputes what they protect.
            "cse_barrier_expander",
            # It cannot compile a loop that still has barriers.
            "small-while-loop-hoisting",
        ]
    ),
    # The default order leaves many kernels ready at once, and XLA hands those to other threads.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # A library call for each small reduction is several times slower than XLA's own loop.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # XLA stops at 256 bits even where the CPU has AVX-512.
    "xla_cpu_prefer_vector_width": 512,
    # They lengthen the compilation, and the rounds are no faster for them.
    "xla_llvm_disable_expensive_passes": True,
}
_NO_UNROLLING = {"xla_backend_optimization_level": 1}
# In float64 this library multiplies matrices three times as fast as XLA's other one. It must not
# start threads, as the blocks already keep every core busy.
_FOR_PRODUCTS = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_multi_thread_eigen": False,
}


def wanted(unrolls: bool, has_products: bool) -> dict[str, Any]:
    return OPTIONS | ({} if unrolls else _NO_UNROLLING) | (_FOR_PRODUCTS if has_products else {})


def compile_with_options[Result](
    compile: Callable[[dict[str, Any]], Result], wanted: dict[str, Any]
) -> Result:
    """XLA does not promise to keep its options, so any that it refuses are left out."""
    try:
        return compile(wanted)
    except jax.errors.JaxRuntimeError:
        refused = [name for name, value in wanted.items() if not _is_accepted(name, value)]
        if not refused:
            raise
    compiled = compile({name: value for name, value in wanted.items() if name not in refused})
    warnings.warn(
        f"JAX {jax.__version__} does not take the CPU option {', '.join(refused)}, which jaxbandit "
        "asks for, so this simulation may be slower; its results are unaffected",
        stacklevel=2,
    )
    return compiled


def _is_accepted(name: str, value: Any) -> bool:
    with jax.default_device("cpu"):
        lowered = jax.jit(lambda x: x + x).lower(np.float32(0))
    try:
        lowered.compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
