"""Knowing code by what it computes: its equations and constants, and none of its names."""

import enum
import functools
import hashlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxbandit.core import jaxprs

_PLAIN = type(None), bool, int, float, str, np.generic, enum.Enum
# NumPy takes microseconds to name a dtype.
_name = functools.cache(str)


class Identity(NamedTuple):
    """Equal for code that one compiled program can serve."""

    exact: str
    opaque: tuple  # parameters that have no content to read, such as callbacks
    # A digest to store. It ignores the last bits of float64 constants, which differ between
    # machines. It is None if the code calls back into Python.
    portable: str | None


def identify(traces: Iterable[Any]) -> Identity:
    reader = _Reader()
    for jaxpr in traces:
        reader.read(jaxpr)
    # How a key turns into bits is a setting of JAX, and no part of the equations.
    text = repr([reader.words, jax.threefry_partitionable.value]).encode()
    exact, portable = hashlib.sha256(text), hashlib.sha256(text)
    for constant in reader.constants:
        exact.update(constant.tobytes())
        if constant.dtype == np.float64:
            constant = (constant.ravel().view("u8") + 2**15) >> 16
        portable.update(constant.tobytes())
    digest = None if reader.calls_back else portable.hexdigest()[:32]
    return Identity(exact.hexdigest(), tuple(reader.opaque), digest)


class _Reader:
    """Writes jaxprs out as words, with each variable numbered by its first use."""

    def __init__(self) -> None:
        self.words: list[Any] = []
        self.constants: list[np.ndarray] = []
        self.opaque: list[Any] = []
        self.calls_back = False

    def read(self, closed: Any) -> None:
        jaxpr, constants = jaxprs.opened(closed)
        contents = dict(zip(jaxpr.constvars, constants, strict=True))
        numbers: dict[Any, int] = {}

        def mention(atoms: Sequence[Any]) -> None:
            for atom in atoms:
                if isinstance(atom, Literal):
                    self._introduce(atom.aval, atom.val)
                elif atom in numbers:
                    self.words.append(numbers[atom])
                else:
                    numbers[atom] = len(numbers)
                    self._introduce(atom.aval, contents.get(atom))
            self.words.append(";")

        mention(jaxpr.invars)
        for equation in _live_equations(jaxpr):
            self.words.append(equation.primitive.name)
            self.calls_back |= "callback" in equation.primitive.name
            body = jaxprs.called(equation)
            self._parameter(sorted(equation.params.items()) if body is None else body)
            mention([*equation.invars, *equation.outvars])
        mention(jaxpr.outvars)

    def _introduce(self, aval: Any, content: Any) -> None:
        dtype = getattr(aval, "dtype", None)
        self.words.append((getattr(aval, "shape", ()), _name(dtype), content is None))
        if content is not None:
            is_key = jaxprs.is_key(aval)
            self.constants.append(
                np.asarray(jax.random.key_data(content)) if is_key else np.asarray(content, dtype)
            )

    def _parameter(self, value: Any) -> None:
        if isinstance(value, np.dtype):
            self.words.append(_name(value))
        elif isinstance(value, _PLAIN):
            self.words.append(repr(value))
        elif isinstance(value, tuple | list):
            self.words.append(f"({len(value)}")
            for item in value:
                self._parameter(item)
        elif hasattr(value, "eqns"):
            self.read(value)
        else:
            self.words.append(type(value).__name__)
            self.opaque.append(value)


def _live_equations(jaxpr: Any) -> list:
    """Those that lead to an output. A new field of `info` that nobody records changes nothing."""
    needed, live = {id(atom) for atom in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(map(id, equation.outvars)):
            live.append(equation)
            needed.update(map(id, equation.invars))
    return live[::-1]
