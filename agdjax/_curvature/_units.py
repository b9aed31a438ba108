"""A unit for each variable, in which the rows of the Hessian have about unit size (Ruiz's equilibration).

A *scaled* length is one divided by its unit, so its square has the units of f.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from agdjax._base import _tree, _vector
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax.prox._term import Term

Map = Callable[[Vector], Vector]

# Where f is linear, a gradient step in these units is this multiple of the largest entry of x.
_LINEAR_STEP = 100


class Units(NamedTuple):
    unit: Vector  # shared within each block of coordinates that the prox needs one step for
    rows: Vector  # the size of each row of the scaled Hessian; zero for a variable with no curvature
    products: Array  # that it took to find them


def first_unit(term: Term, x: PyTree) -> Vector:
    return _vector.apply(jnp.ones_like, Vector(term._pool(abs(Vector.of(x)).tree)))


def scaled(vector: Vector, unit: Vector) -> Vector:
    """vector/unit. Each quotient would be a kernel of its own, and one reciprocal serves them all."""
    return vector * _vector.apply(jnp.reciprocal, unit)


class Slopes(NamedTuple):
    """Each is the curvature at which a step along it would be as long as the largest entry of x; zero at the origin."""

    own: Vector  # of f
    net: Vector  # of f + h
    peak: Array  # that entry


def block_sizes(term: Term, rows: Vector, slopes: Slopes, unit: Vector) -> Vector:
    """The size that each block's unit must balance. A slope stands in where there is little curvature or none."""
    # A slope that a penalty cancels need only keep a step in range.
    own = slopes.own * _vector.where(rows > 0, _tree.epsilon(rows) ** 2, _tree.scalar(1 / _LINEAR_STEP, rows))
    least = _vector.apply(jnp.fmax, own, slopes.net * (1 / _LINEAR_STEP)) * unit * unit
    return Vector(term._pool(_vector.apply(jnp.maximum, rows, least).tree))


def in_range(unit: Vector) -> Vector:
    """The square of a unit is a step size, which must neither overflow nor vanish."""
    smallest = 4 * jnp.finfo(_tree.scalar_dtype(unit)).tiny ** 0.5
    return _vector.apply(jnp.clip, unit, smallest, 1 / smallest)
