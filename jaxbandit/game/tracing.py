"""Tracing an object's methods for one run, with errors that name the method and the fix."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxbandit.core import jaxprs
from jaxbandit.core.pytree import rebuild
from jaxbandit.game.identity import Identity, identify
from jaxbandit.game.numbers import Template

_FIXES: dict[Any, str] = {
    jax.errors.TracerBoolConversionError: "uses a Python `if`, `while`, `and`, `or`, `min` or "
    "`max` on a traced value; use jnp.where, `&`, `|`, jnp.minimum or jax.lax.cond",
    jax.errors.TracerArrayConversionError: "hands a traced value to NumPy; use jax.numpy, and "
    "jnp.asarray on a NumPy array before indexing it",
    jax.errors.TracerIntegerConversionError: "uses a traced value as a Python index or size; index "
    "a jnp array instead, and keep shapes fixed",
    jax.errors.ConcretizationTypeError: "needs the value of a traced number, as float(), int() and "
    "math do; use jax.numpy",
    jax.errors.NonConcreteBooleanIndexError: "indexes by a traced mask; use jnp.where",
}


class ContractError(ValueError):
    """A method does not do what the contract asks of it."""


class Method(NamedTuple):
    """A traced method. Calling it does what the method did, with none of its Python."""

    jaxpr: Any  # from the object's numbers and the other arguments
    result: Any  # shapes

    def __call__(self, *arguments: Any) -> Any:
        results = jaxpr_as_fun(self.jaxpr)(*jax.tree.leaves(arguments))
        return rebuild(self.result, map(jnp.asarray, results))


@dataclasses.dataclass(frozen=True)
class Traced:
    """An object's traced methods. Two are equal if they compute the same from their numbers."""

    methods: dict[str, Method] = dataclasses.field(compare=False)
    identity: Identity
    structures: tuple
    shapes: tuple  # of the numbers
    numbers: Sequence = dataclasses.field(default=(), compare=False, kw_only=True)

    def given(self, numbers: Sequence) -> Self:
        """The object that has these numbers."""
        return dataclasses.replace(self, numbers=numbers)

    def init(self, key: Array) -> Any:
        return self._call("init", key)

    def _call(self, name: str, *arguments: Any) -> Any:
        return self.methods[name](self.numbers, *arguments)


class Tracer:
    """Collects the traces of one template's methods."""

    def __init__(self, template: Template) -> None:
        self.template = template
        self.methods: dict[str, Method] = {}

    def add(self, name: str, function: Callable, *arguments: Any) -> Any:
        """Trace function(the object, *arguments), and give the shapes of its result."""
        self.methods[name] = self.trace(name, function, *arguments)
        return self.methods[name].result

    def trace(self, name: str, function: Callable, *arguments: Any) -> Method:
        cls = self.template.kind
        try:
            # By default a GPU may keep only 10 bits of each factor of a matrix product.
            with jax.default_matmul_precision("highest"):
                jaxpr, result = jax.make_jaxpr(
                    lambda numbers, *rest: function(self.template.fill(numbers), *rest),
                    return_shape=True,
                )(self.template.shapes, *arguments)
            return Method(jaxpr, result)
        except tuple(_FIXES) as error:
            fix = next(fix for kind, fix in _FIXES.items() if isinstance(error, kind))
            raise ContractError(f"{cls.__name__}.{name} cannot be traced: it {fix}") from error
        except ContractError:
            raise
        except Exception as error:
            if isinstance(error, AttributeError) and isinstance(error.obj, cls):
                declared = "int = jb.static()" if error.name == "num_arms" else "float"
                raise ContractError(
                    f"{cls.__name__}.{name} needs {error.name}, which {cls.__name__} lacks; "
                    f"declare it as a field of the class, such as `{error.name}: {declared}`"
                ) from error
            where = vars(error)["traced_method"] = f"{cls.__name__}.{name}"
            error.add_note(f"This was raised while tracing {where}, for one run.")
            raise

    def add_state(self, init: Callable, **advances: tuple) -> Any:
        """Trace `init`, and the methods that return the next state. Gives the state's shapes.

        Each of `advances` is a function, followed by its arguments after the state. A loop needs a
        state of fixed types, but `init` may say 0 where a round makes a float. So the state takes
        the types that those methods settle on, unless that would change a first value.
        """
        key = key_shape()
        first = state = self.add("init", init, key)
        for _ in range(len(jax.tree.leaves(state)) + 1):
            before = state
            for name, (advance, *arguments) in advances.items():
                after = self.add(name, advance, before, *arguments)[0]
                if not _are_alike(after, before):
                    state = self._wide_enough(init, first, _changed(state, before, after))
            if _are_alike(state, before):
                break
        else:
            self.refuse(name, "keeps changing the dtypes of the state")

        def in_type(advance: Callable, *given: Any) -> Any:
            after, second = advance(*given)
            return _retyped(after, state), second

        if not _are_alike(first, state):
            self.add("init", lambda *given: _retyped(init(*given), state), key)
        for name, (advance, *arguments) in advances.items():
            if not _are_alike(self.methods[name].result[0], state):
                self.add(name, functools.partial(in_type, advance), state, *arguments)
        return state

    def pair(self, name: str, second: str, state: Any, result: Any) -> tuple[Any, Any]:
        """Check that a method gave a state like the one it got, and one thing more."""
        structure: Any = jax.tree.structure(state)
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if not is_pair or structure != jax.tree.structure(result[0]):
            if not is_pair or structure == jax.tree.structure(result):
                ending = "return state, {}" if second == "info" else f"return state, {second}"
                self.refuse(name, f"must return (state, {second}); end it with `{ending}`")
            self.refuse(
                name,
                f"must keep the structure of the state, but turns {structure} into "
                f"{jax.tree.structure(result[0])}; give init the same fields",
            )
        leaves = jax.tree.leaves_with_path(state)
        for (path, old), new in zip(leaves, jax.tree.leaves(result[0]), strict=True):
            if jnp.shape(new) != old.shape:
                self.refuse(
                    name,
                    f"must keep the shapes of the state, but turns state"
                    f"{jax.tree_util.keystr(path)} from {list(old.shape)} into "
                    f"{list(jnp.shape(new))}; give it that shape in init",
                )
        return result[0], result[1]

    def scalar(self, name: str, what: str, value: Any) -> Array:
        if value is None or jnp.ndim(value := jnp.asarray(value)):
            got = "None" if value is None else f"shape {list(value.shape)}"
            self.refuse(name, f"must return one {what}, got {got}")
        return value

    def refuse(self, name: str, fault: str) -> NoReturn:
        raise ContractError(f"{self.template.kind.__name__}.{name} {fault}")

    def finish(self) -> tuple[dict[str, Method], Identity, tuple, tuple]:
        """The fields of `Traced`."""
        methods = self.methods.values()
        structures = tuple(jax.tree.structure(method.result) for method in methods)
        identity = identify(method.jaxpr for method in methods)
        return self.methods, identity, structures, jaxprs.like(self.template.shapes)

    def _wide_enough(self, init: Callable, first: Any, after: Any) -> Any:
        """The types of `after`, except where one cannot hold what `init` gives."""

        def can_hold_any(old: Any, new: Any) -> bool:
            return jaxprs.is_key(new) or np.can_cast(old.dtype, new.dtype)

        if jax.tree.all(jax.tree.map(can_hold_any, first, after)):
            return after

        def type_for(value: Any, old: Any, new: Any) -> Any:
            if can_hold_any(old, new):
                return new
            # A Python number is rounded to the float that it meets anyway.
            if jax.typeof(value).weak_type and jnp.issubdtype(new.dtype, jnp.floating):
                return new
            if not isinstance(value, jax.core.Tracer):
                with np.errstate(all="ignore"):
                    cast = np.asarray(value).astype(new.dtype).astype(old.dtype)
                if np.array_equal(cast, np.asarray(value, old.dtype)):
                    return new
            with jax.numpy_dtype_promotion("standard"):
                return jax.ShapeDtypeStruct(old.shape, jnp.result_type(old.dtype, new.dtype))

        found = []

        def look(instance: Any, key: Array) -> None:
            with jax.ensure_compile_time_eval():
                found.append(jax.tree.map(type_for, init(instance, key), first, after))

        self.trace("init", look, key_shape())
        return found[0]


def key_shape() -> Any:
    """That of the keys which methods are given."""
    return jax.eval_shape(_threefry_key)


def _threefry_key() -> Array:
    return jax.random.key(0, impl="threefry2x32")


def _changed(state: Any, before: Any, after: Any) -> Any:
    """`state`, with the types that a method changed between `before` and `after`."""
    return jax.tree.map(
        lambda now, old, new: now if old.dtype == new.dtype else new, state, before, after
    )


def _are_alike(first: Any, second: Any) -> bool:
    return jaxprs.like(first) == jaxprs.like(second)


def _retyped(state: Any, like: Any) -> Any:
    def cast(leaf: Any, to: Any) -> Array:
        return leaf if jaxprs.is_key(to) else lax.convert_element_type(leaf, to.dtype)

    return jax.tree.map(cast, state, like)
