"""Compiling is most of the suite's time, so only tests that depend on it get XLA's optimiser."""

import gc
import os
from unittest import mock

import jax
import numpy as np
import pytest

import jaxbandit as jb
from jaxbandit.engine import executable
from jaxbandit.engine.cpu import options

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_traceback_in_locations_limit", 0)

# Every test here counts as marked `optimised`, unless it is marked `optimised(False)`.
OPTIMISED = "tests/engine/", "tests/numerics/", "tests/released/", "tests/test_advice.py"
# Options that compile sooner than XLA's defaults, which an optimised simulation gets back.
QUICK = {"xla_cpu_parallel_codegen_split_count": 1}
DEFAULT = {"xla_cpu_parallel_codegen_split_count": 32}
GIVEN_FLAGS = os.environ.get("XLA_FLAGS", "")
QUICK_FLAGS = " ".join(
    [*(f"--{name}={value}".lower() for name, value in QUICK.items()), GIVEN_FLAGS]
)
NO_OPTIMISER = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"

with mock.patch.dict(os.environ, XLA_FLAGS=QUICK_FLAGS):
    jax.jit(abs)(0)  # XLA reads its flags once.
options.OPTIONS.update(DEFAULT)


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run the slowest tests too")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.get_closest_marker("thorough") and not config.getoption("thorough"):
            item.add_marker(pytest.mark.skip(reason="needs --thorough"))


def pytest_collection_finish():
    # Tracing makes many objects, and each collection would walk all the modules too.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    mark = item.get_closest_marker("optimised")
    is_quick = not (all(mark.args) if mark else item.nodeid.startswith(OPTIMISED))
    if is_quick != jax.config.read("jax_disable_most_optimizations"):
        jax.config.update("jax_disable_most_optimizations", is_quick)
        # For child processes.
        os.environ["XLA_FLAGS"] = f"{NO_OPTIMISER} {QUICK_FLAGS}" if is_quick else GIVEN_FLAGS
        options.OPTIONS.update(QUICK if is_quick else DEFAULT)
        # Neither cache knows how its programs were compiled.
        executable._compiled.cache_clear()
        if not is_quick:
            jax.clear_caches()


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jb=jb, np=np)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
