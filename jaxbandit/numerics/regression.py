"""Ridge regression on standardised features, one sample at a time.

The fit is solved afresh from running means and sums of products, so rounding errors do not build
up, and the penalty can follow each feature's scale as that becomes known. It does not depend on
the unit or the level of any feature, or of the target.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit.core.arrays import Scalar
from jaxbandit.numerics.compensated import CompensatedSum

# Stands for an infinite leverage, which would give NaN when multiplied by a variance of 0.
_MOST_LEVERAGE = 1e6


class Regression(NamedTuple):
    samples: Array
    mean: CompensatedSum  # [d + 1]: of the features, and then of the target
    products: CompensatedSum  # [d + 1, d]: sums of products about those means
    slopes: Array  # [d]
    whitening: Array  # [d, d]: W, where W'W is the inverse of the penalised sums of products

    @classmethod
    def empty(cls, dimension: int) -> "Regression":
        mean, products = (CompensatedSum.zeros(dimension + 1, *more) for more in [(), [dimension]])
        return cls(jnp.int32(0), mean, products, jnp.zeros(dimension), jnp.eye(dimension))

    def added(self, x: Array, target: Array, ridge: Scalar, least_ridge: Scalar) -> "Regression":
        """The fit with one more sample.

        After n samples, ridge / n + least_ridge is added to the diagonal of the features'
        correlation matrix.
        """
        samples = self.samples + 1
        n = samples.astype(float)
        # Welford's update, which squares no large level.
        apart = (jnp.append(x, target) - self.mean.value) - self.mean.error
        products = self.products.add((n - 1) / n * apart[:, None] * apart[None, :-1])
        among_features, with_target = products.value[:-1], products.value[-1]

        identity = jnp.eye(len(x))
        # A feature that has not varied gets a tiny scale, so any other value of it is a novelty.
        scale = lax.rsqrt(jnp.maximum((among_features * identity).sum(0), least_variance()))
        correlations = among_features * scale[:, None] * scale[None]
        whitening = inverse_root(correlations + (ridge / n + least_ridge) * identity) * scale[None]
        slopes = (whitening * _times(whitening, with_target)[:, None]).sum(0)
        return Regression(samples, self.mean.add(apart / n), products, slopes, whitening)

    def predict(self, x: Array) -> Array:
        return self.mean.value[-1] + (self.slopes * (x - self.mean.value[:-1])).sum()

    def leverage(self, x: Array) -> Array:
        """The variance of `predict(x)`, in units of the noise's variance."""
        of_mean = 1 / jnp.maximum(self.samples.astype(float), 1 / _MOST_LEVERAGE)
        return jnp.minimum(of_mean + self.contrast(x - self.mean.value[:-1]), _MOST_LEVERAGE)

    def contrast(self, apart: Array) -> Array:
        """The same for the difference of two predictions, whose features are this far apart."""
        return jnp.minimum(jnp.square(_times(self.whitening, apart)).sum(), _MOST_LEVERAGE)


def inverse_root(matrix: Array) -> Array:
    """The inverse of the Cholesky factor of a positive definite matrix.

    This is Gaussian elimination in place: as each column is cleared below the diagonal, it is
    reused to record the row operations. Unlike LAPACK's routines, it vectorises over runs.
    """
    index = jnp.arange(len(matrix))

    def clear(column: Array, matrix: Array) -> Array:
        pivot_row = lax.dynamic_index_in_dim(matrix, column, keepdims=False)
        factors = jnp.where(index > column, pivot_row / pivot_row[column], 0)
        is_cleared = (index > column)[:, None] & (index == column)[None]
        return jnp.where(is_cleared, -factors[:, None], matrix - factors[:, None] * pivot_row[None])

    matrix, identity = lax.fori_loop(0, len(matrix) - 1, clear, matrix), jnp.eye(len(matrix))
    return (jnp.tril(matrix, -1) + identity) * lax.rsqrt((matrix * identity).sum(1, keepdims=True))


def least_variance() -> float:
    """What replaces a variance of 0."""
    return 1024 * float(jnp.finfo(jnp.result_type(float)).tiny)


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(1)
