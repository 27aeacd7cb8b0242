"""What needs the eigenvectors of V: its symmetric root, and projection in its norm.

They move little from round to round, so one-sided Jacobi rotations, started from the last answer,
find them in a sweep or two, for all runs at once and with no LAPACK call. `root` is any R with
R'R = V^-1, and `axes` has an eigenvector in each row.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbandit.baselines.linear._ellipsoid import matmul
from jaxbandit.core.arrays import Scalar

# Both iterations converge quadratically; these only bound the loops.
_MAX_SWEEPS = 30
_MAX_NEWTON_STEPS = 60


def principal_axes(root: Array, guess: Array) -> tuple[Array, Array]:
    """Orthonormal rows q_i, from the nearly orthonormal `guess`, and the orthogonal rows R q_i."""
    size = len(root)
    tolerance = 4 * size * float(jnp.finfo(root.dtype).eps)
    # One Newton-Schulz step keeps rounding from building up over the rounds.
    axes = 1.5 * guess - 0.5 * matmul(matmul(guess, guess.T), guess)

    def is_skew(images: Array) -> Array:
        lengths = jnp.linalg.norm(images, axis=1)
        is_large = jnp.abs(matmul(images, images.T)) > tolerance * jnp.outer(lengths, lengths)
        return (is_large & ~jnp.eye(size, dtype=bool)).any()

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows = lax.fori_loop(0, len(carry[0]) - 1, lambda _, rows: _rotate_pairs(rows), carry[0])
        return rows, is_skew(rows[:size, :size]), carry[2] + 1

    rows = jnp.concatenate([matmul(axes, root.T), axes], 1)
    rows = jnp.concatenate([rows, jnp.zeros_like(rows[: size % 2])])
    start = rows, jnp.array(True), jnp.int32(0)
    rows, _, _ = lax.while_loop(lambda carry: carry[1] & (carry[2] < _MAX_SWEEPS), sweep, start)
    return rows[:size, size:], rows[:size, :size]


def symmetrizer(root: Array, guess: Array) -> tuple[Array, Array]:
    """The orthogonal matrix O for which O R is V^(-1/2), and the new axes."""
    axes, images = principal_axes(root, guess)
    return matmul(axes.T, images / jnp.linalg.norm(images, axis=1, keepdims=True)), axes


def step_into_ball(point: Array, radius: Scalar, root: Array, guess: Array) -> tuple[Array, Array]:
    """The shortest step, in the norm of V, from `point` into the ball; and the new axes.

    It leads to (I + rho V^-1)^-1 point for some rho. The inverse of that vector's length is concave
    in rho, so Newton's method rises to the answer from 0.
    """
    tolerance = 4 * float(jnp.finfo(point.dtype).eps)

    def project(unchanged: tuple[Array, Array]) -> tuple[Array, Array]:
        axes, images = principal_axes(root, guess)
        variances = (images * images).sum(1)
        variances /= variances.max()
        coordinates = matmul(axes, point) / radius

        def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rho, _, steps = carry
            factors = 1 / (1 + rho * variances)
            squares = (coordinates * factors) ** 2
            total = squares.sum()
            excess = jnp.sqrt(total) - 1
            return rho + excess * total / (squares * variances * factors).sum(), excess, steps + 1

        rho, _, _ = lax.while_loop(
            lambda carry: (carry[1] > tolerance) & (carry[2] < _MAX_NEWTON_STEPS),
            newton,
            (jnp.zeros(()), jnp.ones(()), jnp.int32(0)),
        )
        pull = jnp.maximum(rho, 0) * variances
        return -radius * matmul(coordinates * pull / (1 + pull), axes), axes

    is_outside = jnp.linalg.norm(point) > radius
    return lax.cond(is_outside, project, lambda same: same, (jnp.zeros_like(point), guess))


def _rotate_pairs(rows: Array) -> Array:
    """Make the images orthogonal in pairs, then change partners as in a round-robin tournament."""
    half, size = len(rows) // 2, rows.shape[1] // 2
    top, bottom = rows[:half], rows[half:]
    left, right = top[:, :size], bottom[:, :size]
    product, difference = 2 * (left * right).sum(1), (right * right - left * left).sum(1)
    tangent = product / (jnp.abs(difference) + jnp.hypot(difference, product))
    tangent = jnp.where(product == 0, 0, jnp.where(difference < 0, -tangent, tangent))
    cosine, pairs = lax.rsqrt(1 + tangent**2)[None, :, None], rows.reshape(2, half, -1)
    signs = np.array([-1, 1], rows.dtype)[:, None, None]
    turned = cosine * (pairs + signs * tangent[None, :, None] * pairs[::-1])
    order = np.r_[0, half, 1 : half - 1, half + 1 : 2 * half, half - 1] if half > 1 else np.r_[0, 1]
    return turned.reshape(rows.shape)[order]
