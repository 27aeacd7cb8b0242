"""The types of values that are NumPy's on the host, and JAX's under a transformation."""

from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt
from jax import Array

type Scalar = float | Array
type AnyArray = np.ndarray | Array

if TYPE_CHECKING:

    class ArrayField:
        """A field that may be given as nested lists, and is an array after `__post_init__`."""

        def __get__(self, instance: object, owner: type) -> AnyArray: ...
        def __set__(self, instance: object, value: npt.ArrayLike) -> None: ...

else:
    ArrayField = npt.ArrayLike
