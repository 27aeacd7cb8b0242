"""FTRL with two Tsallis regularisers."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbandit.numerics.iteration import iterate
from jaxbandit.numerics.powers import exp2, log2

_LN2 = math.log(2)


class Regularisers(NamedTuple):
    """beta * psi_alpha + beta_bar * psi_alpha_bar."""

    alpha: float | Array
    beta: float | Array
    alpha_bar: float | Array
    beta_bar: float | Array


class HybridSolution(NamedTuple):
    """beta q^(alpha - 1) + beta_bar q^(alpha_bar - 1) = gaps + (beta + beta_bar) offset."""

    q: Array
    log2_q: Array
    offset: Array


def solve_hybrid(
    gaps: Array, regularisers: Regularisers, guess: HybridSolution | None = None
) -> HybridSolution:
    """Minimise <gaps, q> plus the regularisers over the simplex, by Newton in (log q, offset).

    `gaps` are the cumulative losses less their minimum, and `guess` is last round's solution. If
    the steps do not converge, q is NaN.
    """
    start = (jnp.zeros(len(gaps)), 1.0) if guess is None else (guess.log2_q, guess.offset)
    return _solve(*jax.tree.map(lambda x: jnp.asarray(x, float), (gaps, regularisers, start)))


@jax.custom_jvp
@jax.jit
def _solve(gaps: Array, regularisers: Regularisers, start: tuple[Array, Array]) -> HybridSolution:
    # A step changes log q twice: at a fixed offset, and then to follow the offset's shift. It
    # leaves a relative error below half the sum of the squares of those two changes.
    tolerance = 3e-5 if gaps.dtype == jnp.float32 else 1.8e-13
    curve = _Curve.of(regularisers)
    gaps = gaps * curve.scale

    def newton(at: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log2_q, offset, _ = at
        move, steepness = curve.newton_move(log2_q, gaps + offset)
        moved = log2_q + move
        weights = exp2(moved)
        sensitivity = 1 / (steepness * (gaps + offset))
        mass = weights.sum()
        # log(mass) is convex in the offset, and the leader's q <= 1 keeps the offset above 1.
        shift = jnp.log(mass) * mass / (weights * sensitivity).sum()
        shift = jnp.where(offset + shift > 1, shift, 1 - offset)
        offset_move = shift * sensitivity * (1 / _LN2)
        is_moving = (moved - log2_q) ** 2 + offset_move**2 > tolerance
        return moved - offset_move, offset + shift, jnp.where(is_moving, 1.0, 0.0).sum()

    log2_q, offset, arms_moving = iterate(
        newton, lambda at: at[2] > 0, (*start, jnp.ones(())), most=100, usually=3
    )
    weights = exp2(log2_q)
    q = weights * jnp.where(arms_moving > 0, jnp.nan, 1 / weights.sum())
    return HybridSolution(q, log2_q, offset)


@_solve.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[HybridSolution, HybridSolution]:
    """The implicit function theorem on the equation of `HybridSolution` and sum(q) = 1."""
    gaps, (alpha, beta, alpha_bar, beta_bar), _ = primals
    d_gaps, (d_alpha, d_beta, d_alpha_bar, d_beta_bar), _ = tangents
    q, log2_q, offset = solution = _solve(*primals)
    # Dividing by the right side keeps both terms small. The cap acts only on one whose beta is 0.
    side = gaps + (beta + beta_bar) * offset
    main, extra = (
        exp2(jnp.minimum((order - 1) * log2_q - log2(side), 64)) for order in (alpha, alpha_bar)
    )
    steepness = (1 - alpha) * beta * main + (1 - alpha_bar) * beta_bar * extra
    d_left = main * (d_beta + beta * _LN2 * log2_q * d_alpha)
    d_left += extra * (d_beta_bar + beta_bar * _LN2 * log2_q * d_alpha_bar)
    at_fixed_offset = (d_left - (d_gaps + (d_beta + d_beta_bar) * offset) / side) / steepness
    slopes = (beta + beta_bar) / (side * steepness)
    d_offset = (q * at_fixed_offset).sum() / (q * slopes).sum()
    d_log_q = at_fixed_offset - slopes * d_offset
    return solution, HybridSolution(q * d_log_q, d_log_q / _LN2, d_offset)


def hybrid_residual(gaps: Array, regularisers: Regularisers, solution: HybridSolution) -> Array:
    """The largest relative change to q that the conditions for a minimum still ask for."""
    curve = _Curve.of(regularisers)
    move, _ = curve.newton_move(solution.log2_q, gaps * curve.scale + solution.offset)
    error = jnp.where(solution.q > 0, jnp.abs(move), 0).max() * _LN2
    return jnp.maximum(error, jnp.abs(jnp.exp2(solution.log2_q).sum() - 1))


class _Curve(NamedTuple):
    """(beta q^(alpha - 1) + beta_bar q^(alpha_bar - 1)) / (beta + beta_bar), on log-log axes.

    There it is convex and nearly straight, and nothing overflows however small q is.
    """

    scale: Array
    log2_shares: tuple[Array, Array]
    slopes: tuple[float | Array, float | Array]

    @classmethod
    def of(cls, regularisers: Regularisers) -> "_Curve":
        alpha, beta, alpha_bar, beta_bar = regularisers
        scale = 1 / jnp.asarray(beta + beta_bar, float)
        shares = log2(beta * scale), log2(beta_bar * scale)
        return cls(scale, shares, (1 - alpha, 1 - alpha_bar))

    def newton_move(self, log2_q: Array, target: Array) -> tuple[Array, Array]:
        """Newton's change in log2 q towards the height `target`, and the curve's downward slope."""
        main = self.log2_shares[0] - self.slopes[0] * log2_q
        extra = self.log2_shares[1] - self.slopes[1] * log2_q
        ratio = exp2(-jnp.abs(main - extra))
        main_share = jnp.where(main > extra, 1, ratio) / (1 + ratio)
        steepness = self.slopes[1] + (self.slopes[0] - self.slopes[1]) * main_share
        excess = jnp.where(main > extra, main, extra) + log2((1 + ratio) / target)
        return excess / steepness, steepness
