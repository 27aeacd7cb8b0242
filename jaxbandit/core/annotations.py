"""Reading a user's annotations, which may name what only a type checker imports."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

if sys.version_info >= (3, 14):
    from annotationlib import Format, get_annotations

    def signature_of(function: Callable) -> inspect.Signature:
        return inspect.signature(function, annotation_format=Format.FORWARDREF)

    def annotations_of(cls: type) -> dict[str, Any]:
        return get_annotations(cls, format=Format.FORWARDREF)

else:  # Ready-made GPU images have an older Python, in which every annotation has a value.
    signature_of, annotations_of = inspect.signature, inspect.get_annotations
