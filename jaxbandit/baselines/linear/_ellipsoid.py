"""Ridge regression over a fixed set of arms, in square-root form.

V = ridge I + sum w x x' is never formed: in float32 the ridge would vanish from it, and with
dependent columns nothing else keeps it invertible. What is kept is R x for each arm, where
R'R = V^-1. A sample shrinks those vectors along its own, so a variance is always a sum of squares.
Late samples change them by less than their rounding, hence the compensated sums.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbandit.core.arrays import AnyArray, Scalar
from jaxbandit.numerics.compensated import CompensatedSum

# A GPU would otherwise round the factors to TF32.
matmul = functools.partial(jnp.matmul, precision="highest")


class Ellipsoid(NamedTuple):
    """Whitened vectors, as columns."""

    arms: CompensatedSum  # [d, K]: R x_a
    root: CompensatedSum | None  # [d, d]: R, for those who need theta itself
    responses: CompensatedSum | None  # [d, fits]: R sum w y x, for regressions that share V

    @classmethod
    def start(
        cls, features: AnyArray, ridge: Scalar, *, with_root: bool = False, fits: int = 0
    ) -> "Ellipsoid":
        dimension, scale = features.shape[1], ridge**-0.5
        return cls(
            CompensatedSum.of(scale * features.T),
            CompensatedSum.of(scale * jnp.eye(dimension)) if with_root else None,
            CompensatedSum.zeros(dimension, fits) if fits else None,
        )

    def add(self, arm: Array, weight: Scalar = 1.0, losses: Array | None = None) -> "Ellipsoid":
        """V += weight x x', with one of `losses` for each regression."""
        vector = self.vector(arm)
        growth = jnp.sqrt(1 + weight * (vector * vector).sum())
        shrinkage = weight / (growth * (1 + growth))

        def shrink(part: CompensatedSum, gain: Scalar = 0.0) -> CompensatedSum:
            along = gain - shrinkage * matmul(vector, part.value)
            return part.add(jnp.outer(vector, along))

        arms, root, responses = shrink(self.arms), self.root and shrink(self.root), self.responses
        if responses is not None:
            assert losses is not None, "an ellipsoid with fits needs the losses"
            responses = shrink(responses, weight / growth * losses)
        return Ellipsoid(arms, root, responses)

    def vector(self, arm: Array) -> Array:
        """R x for one arm."""
        return self.arms.value[:, arm]

    def deviations(self) -> Array:
        """||x_a|| in the norm of V^-1, for each arm."""
        return jnp.linalg.norm(self.arms.value, axis=0)

    def response(self, totals: Array) -> Array:
        """R sum_a totals_a x_a."""
        return matmul(self.arms.value, totals)

    def predict(self, response: Array) -> Array:
        """<x_a, V^-1 b> for each arm, given R b."""
        return matmul(response, self.arms.value)

    def parameter(self, response: Array) -> Array:
        """V^-1 b, given R b."""
        return matmul(response, self.root_matrix())

    def root_matrix(self) -> Array:
        assert self.root is not None
        return self.root.value

    def fits(self) -> Array:
        """R b for each regression, as columns."""
        assert self.responses is not None
        return self.responses.value
