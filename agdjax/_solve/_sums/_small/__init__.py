"""Sums whose Jacobian and Hessian are small matrices, and whose terms are bounds and weights."""

from agdjax._solve._sums._small._handover import proceed

__all__ = ["proceed"]
