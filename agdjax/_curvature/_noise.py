"""What rounding hides: the one definition of noise, of no curvature, and of negative curvature."""

from typing import Any

import numpy as np

# A sum, such as f or an entry of its gradient, is right to this many roundings of its parts.
_ROUNDINGS = 32


def noise_in(size: Any, eps: float) -> Any:
    """The error of a sum whose parts have this size. In half precision so many roundings would leave nothing."""
    return min(_ROUNDINGS * eps, eps**0.5) * size


def last_digits(eps: float) -> float:
    """The relative error of a number that a few operations have made."""
    return 4 * eps


def no_curvature(eps: float) -> float:
    """Curvature that has cancelled to this fraction of the Hessian's rows counts as none.

    Along a null direction of a matrix of data it is a rounding squared, and along any other a rounding. Single
    precision needs the first, to see condition numbers beyond 1/ε. Double precision has room for the second.
    """
    return max(8 * eps**2, 4 * float(np.finfo(np.float64).eps))


def blurred_curvature(eps: float) -> float:
    """Below this fraction of the rows curvature may be their rounding. It is none if the products are no finer."""
    return eps / 4


def no_slope(eps: float) -> float:
    """Along a direction with no curvature, a slope of this fraction of the problem's width counts as none.

    Single precision can allow only a few roundings, or a narrow valley would pass for level.
    """
    return max(last_digits(eps), noise_in(1.0, float(np.finfo(np.float64).eps)))


def faint(eps: float) -> float:
    """Half the digits. Curvature is negative below minus this fraction of the rows, as no rounding can make it."""
    return eps**0.5
