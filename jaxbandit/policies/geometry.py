"""The arms of a linear bandit, prepared once on the host."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array

from jaxbandit.core import checks
from jaxbandit.numerics import design


class Geometry(NamedTuple):
    """Well-conditioned coordinates for the arms. They give the same play as the features would.

    Each dependent column becomes a row of zeros, so the shapes do not depend on the rank.
    """

    vectors: np.ndarray | Array  # [columns, K]
    dimension: np.float64 | Array  # d
    exploration: np.ndarray | Array  # p_0


def prepare_arms(
    features: npt.ArrayLike, exploration: npt.ArrayLike | None, *, affine: bool
) -> tuple[np.ndarray | Array, Geometry]:
    """Check the features, and find their span or affine hull and its optimal design."""
    checked = checks.array("features", features, "arms", "columns")
    num_arms, columns = checked.shape
    width = min(columns, num_arms - affine)
    given = (
        None if exploration is None else checks.distribution("exploration", exploration, num_arms)
    )

    def on_host(features: np.ndarray, exploration: np.ndarray | Array | None) -> Geometry:
        vectors = design.orthonormal_coordinates(features, affine=affine)[:, :width]
        dimension: int = vectors.shape[1]
        spanning = design.with_intercept(vectors) if affine else vectors
        if exploration is None:
            exploration = design.g_optimal_design(spanning)
        elif isinstance(exploration, np.ndarray) and np.isinf(
            design.largest_variance(spanning, exploration)
        ):
            raise ValueError(
                f"exploration must put weight on arms that span all {dimension} dimensions of the "
                "features; leave it out to use the optimal design"
            )
        padded = np.pad(vectors.T, [(0, width - dimension), (0, 0)])
        return Geometry(padded, np.float64(dimension), exploration)

    if isinstance(checked, np.ndarray):
        return checked, on_host(checked, given)

    # The features are traced, so the same work is done through a call to the host.
    def callback(*arrays: Array | None) -> Geometry:
        geometry = on_host(*jax.tree.map(lambda array: np.asarray(array, np.float64), arrays))
        return Geometry._make(np.asarray(part, checked.dtype) for part in geometry)

    shapes = (width, num_arms), (), (num_arms,)
    expected = Geometry._make(
        jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes
    )
    return checked, jax.pure_callback(callback, expected, checked, given, vmap_method="sequential")
