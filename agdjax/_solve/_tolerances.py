"""What the user asks of a solution, and what each precision allows by default."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base import _checks, _loops, _tree, _vector
from agdjax._base._pytree import pytree_dataclass
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._curvature._noise import blurred_curvature, faint
from agdjax._curvature._survey import Survey
from agdjax._solve._success import Bounds
from agdjax._theory._certificate import Knowledge


class Tolerances(NamedTuple):
    limit: Any  # on the Newton step, as a fraction of each variable
    residual: Any  # on `Point.residual`
    step: Any  # on the Newton step, as a fraction of the problem's width
    last_step: Any  # the same, for a solver that can go no further


_DOUBLE = Tolerances(limit=1e-5, residual=1e-10, step=1e-12, last_step=1e-7)
_SINGLE = Tolerances(limit=1e-2, residual=3e-5, step=2e-9, last_step=1e-4)
# Where the solver has stopped, this many roundings of the largest variable are negligible: they reach the others.
_SHARED_ULPS = 8
# Along less curvature than this many roundings of the Hessian's rows, or if the matrix shows a faint one, noise excuses
# a step only if the solver has stopped, or if that step would be negligible then.
_FIRM = 16


class Course(NamedTuple):
    """What the bounds take from the solve so far."""

    travel: Vector  # the scaled distance of each variable from its start
    least_width: Array | int
    least_curvature: Array  # along recent Newton steps
    has_stopped: Array
    is_last_chance: Array  # it has, and its Newton steps have not helped
    is_spent: Array  # it has, and no Newton step is to come


@pytree_dataclass
class Criteria:
    tol: Any
    gap_tol: Any
    knowledge: Knowledge | None

    def conditions(self) -> list[_checks.Condition]:
        known = self.knowledge.conditions() if self.knowledge else []
        single = [(np.ndim(self.tol) == np.ndim(self.gap_tol) == 0, "`tol` and `gap_tol` must be single numbers")]
        return _checks.nonnegative("tol", self.tol) + _checks.nonnegative("gap_tol", self.gap_tol) + single + known

    @property
    def tests_residual(self) -> bool:
        return self.tol is not None or self.gap_tol is None

    def is_loose(self, eps: float) -> Any:
        return jnp.asarray(self.tol is not None and self.tol > defaults(eps).residual)

    def tolerances(self, eps: float, x: PyTree) -> Tolerances:
        chosen = defaults(eps)
        if self.tol is not None:
            # Below the machine epsilon, a residual of zero is rounding and proves nothing.
            tol = _tree.scalar(self.tol, x)
            chosen = Tolerances(jnp.maximum(tol, chosen.limit), jnp.where(tol < eps, -1, tol), tol, tol)
        return Tolerances(*(_tree.scalar(number, x) for number in chosen))

    def bounds(self, survey: Survey, course: Course, eps: float) -> Bounds:
        point, tolerances = survey.point, self.tolerances(eps, survey.point.x)
        # x may be large only because its origin is far, as a date is. So the scale is the way that it has come. Where
        # the user or the solver asks for less, the distance over which f changes by its own size counts too.
        travel, drift = _vector.reduce(maxima=(course.travel, abs(survey.flat_way)))
        way = jnp.minimum(travel, point.size)
        width, reach = jnp.minimum(point.size, way + point.level) + course.least_width, jnp.minimum(way, point.level)
        negligible = tolerances.step * (way if self.tol is None else width)
        negligible += jnp.where(course.has_stopped, _SHARED_ULPS * eps * point.size, 0)
        negligible += tolerances.last_step * jnp.where(
            course.is_spent, width, jnp.where(course.is_last_chance, reach, 0)
        )
        # The noise along a null direction blurs the step along the others.
        negligible += jnp.where(
            survey.newton.is_singular, tolerances.residual * jnp.minimum(point.size, point.level), 0
        )
        curvature, rounding = jnp.minimum(course.least_curvature, survey.curvature), _tree.epsilon(point.grad)
        # Along blurred curvature noise never does, and what looks like a null direction may be more of the same.
        is_clear = curvature >= blurred_curvature(rounding)
        is_firm = (curvature >= _FIRM * rounding) & ((drift**2 <= faint(eps) * travel**2) | (not survey.is_dense))
        trusts_noise = is_firm | (is_clear & (course.has_stopped | (survey.length <= tolerances.last_step * reach)))
        noisy_residual = jnp.where(trusts_noise, tolerances.residual + (jnp.inf if self.tol is None else 0), -1)
        ways = course.travel + course.least_width
        return Bounds(tolerances.limit, negligible, ways, tolerances.residual, noisy_residual, is_clear)


def precision(problem: Problem, x: PyTree) -> float:
    """The machine epsilon of x, or of f where that is coarser."""
    return _tree.epsilon((x, _loops.types_of(lambda: problem._value_and_aux(x)[0])))


def defaults(eps: float) -> Tolerances:
    if eps <= np.finfo(np.float32).eps:
        return _DOUBLE if eps <= np.finfo(np.float64).eps else _SINGLE
    return Tolerances(limit=16 * eps, residual=4 * eps, step=_SINGLE.step, last_step=4 * eps)
