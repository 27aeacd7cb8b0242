"""The object under test. Tracing its methods finds most faults, with nothing compiled."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array

from jaxbandit.core import checks, jaxprs
from jaxbandit.engine.plain import can_vmap
from jaxbandit.game.identity import identify
from jaxbandit.game.tracing import ContractError, Method, Tracer

# Code that tosses a coin on the host may give the same trace twice. So a method is traced again
# until about this many operations have been compared.
_OPERATIONS_COMPARED = 200
_MOST_TRACES = 24


class PurityTracer(Tracer):
    """Traces as `simulate` does, and also refuses a method that is not a pure function."""

    def trace(self, name: str, function: Callable, *arguments: Any) -> Method:
        def watched(instance: Any, *arguments: Any) -> Any:
            fields = dict(getattr(instance, "__dict__", {}))
            before = jax.tree.leaves((fields, arguments))
            result = function(instance, *arguments)
            after = jax.tree.leaves(({name: vars(instance)[name] for name in fields}, arguments))
            if list(map(id, before)) != list(map(id, after)):
                self.refuse(
                    name,
                    "is impure: it changes its object or its state in place. Return a new state",
                )
            return result

        try:
            # The search for leaks walks the whole heap, which is slow, and ours keep no globals.
            with jax.check_tracer_leaks(not self.template.reads_only_fields):
                method = super().trace(name, watched, *arguments)
        except Exception as error:
            if "Leaked trace" in str(error):
                self.refuse(
                    name,
                    "is impure: it stores a traced value outside the state. Return it in the state",
                )
            raise
        size, exact = sum(1 for _ in jaxprs.walk(method.jaxpr)), identify([method.jaxpr]).exact
        for _ in range(np.clip(_OPERATIONS_COMPARED // (size + 1), 1, _MOST_TRACES)):
            if identify([super().trace(name, watched, *arguments).jaxpr]).exact != exact:
                self.refuse(
                    name,
                    "is impure: two calls with the same arguments compute different things. Keep "
                    "what changes in the state, and draw with jax.random from the key",
                )
        return method


class Subject:
    """A policy or an environment under test."""

    def __init__(self, instance: Any, *required: str) -> None:
        if isinstance(instance, type):
            raise ValueError(f"pass an object, such as {instance.__name__}(...), not its class")
        self.instance, self.name = instance, type(instance).__name__
        for member in required:
            if not hasattr(instance, member):
                self.fail(member, "is missing; define it")

    def fail(self, method: str, fault: str) -> NoReturn:
        raise AssertionError(f"{self.name}.{method} {fault}")

    @contextlib.contextmanager
    def tracing(self, hint: str = "") -> Iterator[None]:
        """Turn an error from the contract into a failed check."""
        try:
            yield
        except ContractError as error:
            raise AssertionError(f"{error}{hint}") from error
        except Exception as error:
            where = getattr(error, "traced_method", self.name)
            raise AssertionError(f"{where} raised {type(error).__name__}: {error}{hint}") from error

    def playable(self, rounds: int) -> int:
        """`rounds`, halved until the object's `check_horizon` agrees."""
        rounds = checks.horizon(rounds)
        while rounds > 1 and hasattr(self.instance, "check_horizon"):
            try:
                self.instance.check_horizon(rounds)
                break
            except (ValueError, Warning):
                rounds //= 2
        return rounds

    def run_twice(self, methods: str, play: Callable, *arguments: Any) -> Any:
        """Compile and run `play`. A second run shows up callbacks that have a memory."""
        compiled = jax.jit(play)
        first, second = (jax.device_get(compiled(*arguments)) for _ in range(2))
        for ours, again in zip(*map(jax.tree.leaves, (first, second)), strict=True):
            # A GPU may add in another order.
            if not np.array_equal(ours, again) and not np.allclose(ours, again, equal_nan=True):
                self.fail(methods, "is impure: the same keys gave two different plays")
        return first


def for_each(method: Method, function: Callable, arguments: Any) -> Any:
    """`jax.vmap` of a function that calls the method, or a loop where vmap would change it."""
    if can_vmap(method.jaxpr):
        return jax.vmap(function)(arguments)
    return jax.lax.map(function, arguments)


def random_keys(generator: np.random.Generator, *shape: int) -> Array:
    """Keys of the kind that `simulate` passes, made with nothing compiled."""
    words = generator.integers(2**32, size=(*shape, 2), dtype=np.uint32)
    return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")
