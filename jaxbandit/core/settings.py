"""The state of JAX that compiled code needs."""

import contextlib
import os
import sys
from collections.abc import Iterator

import jax

_was_forked_while_running = False


@contextlib.contextmanager
def compiled_settings(x64: bool) -> Iterator[None]:
    """Set aside, in this thread, the caller's settings that do not suit a compiled simulation."""
    refuse_after_fork()
    try:
        no_mesh = jax.set_mesh(None)
    except ValueError:  # JAX refuses that inside any transformation.
        raise ValueError(
            "simulate runs on the host, and cannot be traced by jit, vmap or grad; batch with "
            "jb.stack or jb.sweep, or step the policy in your own scan"
        ) from None
    with (
        no_mesh,
        jax.enable_x64(x64),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield


def refuse_after_fork() -> None:
    """A forked child lacks JAX's threads, and would wait for them for ever."""
    if _was_forked_while_running:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX cannot run after a fork. Start "
            'workers with multiprocessing.get_context("spawn"), or fork before the first use of '
            "JAX (with gunicorn, do not make agents under --preload)"
        )


def _note_fork() -> None:
    global _was_forked_while_running
    # JAX has no public way to ask this that would not also start it.
    _was_forked_while_running = bool(
        getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
