"""Lowering a quadratic model plus any convex term, by FISTA with restart. No iteration reads the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from agdjax._base import _flat, _loops, _tree, _vector
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._curvature._face import prox_step
from agdjax._curvature._noise import noise_in
from agdjax.prox._term import holds_function

# An iteration takes as long as reading n² entries of the data and this many more, for the prox and the loop.
_OVERHEAD = 4096
# A descent may cost as much as reading the data this many times. With fewer iterations than the second it does not pay.
_PASSES, _LEAST_ITERATIONS = 4, 64
# It ends at this fraction of its first residual, beyond which the model itself is seldom right.
_REDUCTION = 1e-4


class _Iterate(NamedTuple):
    point: Vector
    ahead: Vector
    subgradient: Vector  # of h at the point
    age: Array
    target: Array  # for the squared residual
    iterations_left: Array


def pays(problem: Problem, x: PyTree) -> bool:
    """A term that holds a function of the user's may be costly, or not convex as a line search needs it to be."""
    return _iterations(problem, x) >= _LEAST_ITERATIONS and not holds_function(problem.prox)


def descend(
    problem: Problem, matrix: Array, x: Vector, grad: Vector, unit: Vector, wanted: Array
) -> tuple[Vector, Array]:
    """A point near the minimiser, and a bound on the rise of h from x to it."""
    term, eps, steps = problem.prox, _tree.epsilon(x), unit * unit / jnp.abs(matrix).sum(1).max()

    def iterate(old: _Iterate) -> _Iterate:
        slope = grad + _flat.unflatten(_tree.matmul(matrix, _flat.flatten((old.ahead - x) / unit)), x) / unit
        point = prox_step(term, old.ahead, slope, steps)
        mapping, move = (old.ahead - point) / steps, point - old.point
        square, uphill, size = _vector.reduce(
            sums=(mapping.inner(old.ahead - point), mapping.inner(move), point.inner(point / steps))
        )
        age, target = jnp.where(uphill > 0, 0, old.age + 1), jnp.maximum(old.target, _REDUCTION**2 * square)
        left = jnp.where(square > jnp.maximum(target, eps**2 * size), old.iterations_left - 1, 0)
        return _Iterate(point, point + age / (age + 3) * move, mapping - slope, age, target, left)

    zero, most = _tree.scalar(0, x), jnp.int32(_iterations(problem, x.tree))
    start = _loops.as_carry(_Iterate(x, x, grad, zero, zero, jnp.where(wanted, most, 0)), lambda: (matrix, term))
    end = _loops.while_loop(lambda now: now.iterations_left > 0, iterate, start)
    bound, pull = _vector.reduce(sums=(end.subgradient.inner(end.point - x), abs(end.subgradient.inner(x))))
    # The subgradient's bound is loose across a kink, and the difference of values is noise for a short step.
    before, after = term._penalty(x.tree), term._penalty(end.point.tree)
    return end.point, jnp.minimum(bound, after - before + noise_in(jnp.abs(before) + pull, eps))


def _iterations(problem: Problem, x: PyTree) -> int:
    return _PASSES * problem._size // (_flat.length(Vector(x)) ** 2 + _OVERHEAD)
