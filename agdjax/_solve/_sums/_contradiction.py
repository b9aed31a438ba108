"""Telling that the constraints of a sum contradict each other."""

from jax import Array

from agdjax._base import _tree, _vector
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._solve._sums._lagrangian import Linear
from agdjax._solve._sums._metric import Metric, norm, power

# They do if no feasible point lies within this many times the size of x.
_FAR = 100


def is_out_of_reach(slope: Array, distance: Array, size: Array) -> Array:
    """If convex constraints are d away, and d²/2 has the slope s, no point nearer than d²/s is feasible."""
    eps = _tree.epsilon(size)
    # A step below the rounding of x shows no slope. The power of ε is 5e-7 in float64, which a slope can reach.
    return (slope + eps * size) * (distance / eps**0.4 + _FAR * size) < distance**2


def is_contradictory(problem: Problem, metric: Metric, here: Vector, excess: Vector, adjoint: Linear) -> Array:
    """Whether x minimises the distance from c(x) to the domain of g, though that is positive."""
    unit = power(metric.columns, -0.5)
    pull = adjoint(excess * power(metric.rows, -1)) / metric.columns
    slope = norm((here - Vector(problem.prox._project_by_block((here - pull).tree, (unit * unit).tree))) / unit)
    # Only the variables of the violated rows count. The weights keep their slopes from cancelling.
    is_involved = abs(adjoint(excess * (1 + _vector.uniform(abs(excess))))) > 0
    size = norm(_vector.where(is_involved, here / unit, 0))
    return is_out_of_reach(slope, norm(excess * power(metric.rows, -0.5)), size)
