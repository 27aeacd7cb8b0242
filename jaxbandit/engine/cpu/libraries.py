"""Keeping programs that call LAPACK from waiting for each other for ever.

Such a call holds one of XLA's threads, of which each core has one, and waits for the others to
share its batch. If calls hold every thread, none is left to do the work.
"""

import threading
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxbandit.core import host, jaxprs

_TURNS = threading.Semaphore(max(host.cores() - 1, 1))


def calls_a_threaded_library(jaxpr: Any) -> bool:
    names = {equation.primitive.name for equation in jaxprs.walk(jaxpr)}
    return any(name == "fft" or hasattr(lax.linalg, f"{name}_p") for name in names)


def leaving_a_thread_free(program: Callable, *arguments: Any) -> Any:
    with _TURNS:
        return jax.block_until_ready(program(*arguments))
