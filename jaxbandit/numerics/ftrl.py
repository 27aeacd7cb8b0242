"""The simplex solvers for users: any losses, the paper's parameters, and checked arguments.

A bad argument raises a ValueError. A traced one cannot be checked, so it makes q NaN.
"""

import jax.numpy as jnp
import numpy.typing as npt
from jax import Array

from jaxbandit.core import checks
from jaxbandit.numerics.hybrid import HybridSolution, Regularisers, solve_hybrid
from jaxbandit.numerics.shannon import ShannonSolution, solve_shannon
from jaxbandit.numerics.tsallis import TsallisSolution, solve_tsallis


def shannon_ftrl(cumulative_loss: npt.ArrayLike, beta: float | Array) -> ShannonSolution:
    """The distribution `.q` that minimises <L, q> + beta sum(q log q).

    >>> print(f"{jb.numerics.shannon_ftrl([0.0, np.log(3)], beta=1.0).q[0]:.3f}")
    0.750
    """
    return solve_shannon(_gaps(cumulative_loss), _weight("beta", beta))


def tsallis_ftrl(
    cumulative_loss: npt.ArrayLike,
    beta: float | Array,
    alpha: float | Array,
    guess: TsallisSolution | None = None,
) -> TsallisSolution:
    """The distribution `.q` that minimises <L, q> - beta sum(q^alpha) / alpha, for 0 <= alpha < 1.

    alpha = 0 is the log-barrier, -beta sum(log q). `guess` is the answer to a nearby problem, such
    as last round's, and saves steps. If the solver does not converge, q is NaN.

    >>> print(f"{jb.numerics.tsallis_ftrl([0.0, 3.75], beta=1.0, alpha=0.0).q[0]:.3f}")
    0.800
    """
    gaps = _gaps(cumulative_loss) * (1 / _weight("beta", beta))
    order = 1 / (1 - _order("alpha", alpha))
    return solve_tsallis(gaps, order, 1.0 if guess is None else guess.offset)


def hybrid_ftrl(
    cumulative_loss: npt.ArrayLike,
    beta: float | Array,
    alpha: float | Array,
    beta_bar: float | Array,
    alpha_bar: float | Array,
    guess: HybridSolution | None = None,
) -> HybridSolution:
    """`tsallis_ftrl` with a second regulariser, -beta_bar sum(q^alpha_bar) / alpha_bar."""
    beta_bar = jnp.asarray(checks.number("beta_bar", beta_bar, at_least=0), float)
    regularisers = Regularisers(
        _order("alpha", alpha),
        _weight("beta", beta),
        _order("alpha_bar", alpha_bar),
        jnp.where(beta_bar >= 0, beta_bar, jnp.nan),
    )
    return solve_hybrid(_gaps(cumulative_loss), regularisers, guess)


def _gaps(cumulative_loss: npt.ArrayLike) -> Array:
    # On the host the shift is made in float64, before any rounding to float32.
    losses = checks.array("cumulative_loss", cumulative_loss, "arms")
    return jnp.asarray(losses - losses.min(), float)


def _weight(name: str, value: float | Array) -> Array:
    weight = jnp.asarray(checks.positive(name, value), float)
    return jnp.where(weight > 0, weight, jnp.nan)


def _order(name: str, value: float | Array) -> Array:
    order = jnp.asarray(checks.number(name, value, at_least=0, below=1), float)
    return jnp.where((order >= 0) & (order < 1), order, jnp.nan)
