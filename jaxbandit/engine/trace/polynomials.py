"""Polynomials that stand in for functions in the inner loop."""

from collections.abc import Callable, Iterable

from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import Chebyshev, Polynomial


def fit(function: Callable, degree: int, low: float, high: float) -> tuple[float, ...]:
    """The coefficients, from the constant up, of the interpolant at Chebyshev's points."""
    fitted = Chebyshev.interpolate(function, degree, (low, high))
    return tuple(map(float, fitted.convert(kind=Polynomial).coef))


def evaluate(coefficients: Iterable[ArrayLike], x: Array) -> Array:
    """Estrin's scheme: its chain of dependent operations is shorter than Horner's."""
    terms: list = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]
