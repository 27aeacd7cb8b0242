"""Which classes are the library's own."""

from typing import Any


def is_built_in(value: Any) -> bool:
    """Whether a class, or an object's very class, is ours, and so reads nothing but its fields."""
    cls = value if isinstance(value, type) else type(value)
    return cls.__module__.startswith("jaxbandit.")


def built_in_classes(base: type[Any]) -> dict[str, type]:
    """Our subclasses of `base`, by name."""
    known = {base.__name__: base} if is_built_in(base) else {}
    for subclass in base.__subclasses__():
        known |= built_in_classes(subclass)
    return known
