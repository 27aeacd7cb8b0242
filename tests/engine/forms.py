"""Functions as the fast engine rewrites them."""

import jax

from jaxbandit.engine.trace.expansions import expand
from jaxbandit.engine.trace.flattening import trace


def in_fast_form(function, platform="cpu"):
    """A function that returns one array, jitted with the engine's forms in place."""
    return jax.jit(lambda *given: expand(trace(function, *given)[0], given, platform)[0])
