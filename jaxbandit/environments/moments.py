"""Absolute moments of heavy-tailed laws, on the host."""

import cmath
import math
from collections.abc import Callable

import numpy as np
import scipy.integrate


def half_line_moment(
    log_density: Callable[[float], float], shift: float, order: float, tail_index: float
) -> float:
    """The integral over x > 0 of |shift + x|^order f(x), where f falls as x^-(tail_index + 1).

    With the order near the tail index most of the integral lies beyond any float, so the far tail
    is added in closed form.
    """

    def on_log_axis(log_x: float) -> float:
        x = math.exp(log_x)
        distance = abs(shift + x)
        return math.exp(order * math.log(distance) + log_density(x) + log_x) if distance else 0.0

    kink = max(math.log(abs(shift)), -30.0) if shift else 0.0
    end = max(kink, 0) + 40
    breaks = sorted({-10.0, -2.0, 0.0, 2.0, 10.0, kink})
    body, _ = scipy.integrate.quad(
        on_log_axis, -40, end, points=breaks, epsabs=0, epsrel=1e-9, limit=400
    )
    return body + on_log_axis(end) / (tail_index - order)


def stable_moment(index: float, skew: float, shift: float, order: float) -> float:
    """E|shift + X|^order for a standard stable X with 1 < order < index < 2.

    With phi the characteristic function of X, this is |shift|^order plus a constant times the real
    part of the integral over t > 0 of exp(i shift t) (1 - phi(t)) t^-(order + 1). Along a ray into
    the complex plane the integrand decays instead of oscillating, and on a log axis the trapezoid
    rule then converges geometrically.
    """
    if shift < 0:
        shift, skew = -shift, -skew
    rate = complex(1, -skew * math.tan(math.pi * index / 2))  # phi(t) = exp(-rate t^index)
    # Halfway between the directions in which either factor would start to grow.
    turn = (math.pi / 2 - cmath.phase(rate)) / index / 2
    step = turn / 6
    start = -40 - math.log(max(shift, abs(rate)))
    log_t = start + step * np.arange((40 - start) / step) + 1j * turn
    terms = np.exp(1j * shift * np.exp(log_t) - order * log_t)
    terms *= -np.expm1(-rate * np.exp(index * log_t))
    # Below the start the terms are a geometric series, which holds the far tail of X.
    integral = step * (terms.sum() + terms[0] / math.expm1((index - order) * step))
    constant = 2 / math.pi * math.gamma(order + 1) * math.sin(math.pi / 2 * (2 - order))
    return shift**order + constant * float(integral.real)
