"""The evidence for the success test: a survey at x and, where that leaves a doubt, at other points."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from agdjax._base import _loops, _tree, _vector
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._curvature._noise import faint, noise_in
from agdjax._curvature._products import is_affine
from agdjax._curvature._survey import Effort, Survey, blank_survey, is_dense, survey_at
from agdjax._solve._diagnosis import Records, first_of
from agdjax._solve._success import Look

# Curvature is steady if it changes by less than this fraction. A Newton step down a tail loses half of it or more.
_STEADY = 1 / 16
# On a tail, the slope behind is this multiple of all change onward. A parabola gets to five.
_LOPSIDED = 16
# The points to visit: x, the origin, the end of the Newton step, and onward and back along a faded way.
_HERE, _ORIGIN, _AHEAD, _ONWARD, _BACK = range(5)
# Once x has shrunk by this factor the origin is tried; by its square where no matrix would show a saddle there.
_VANISHED = 1e-3


class Finding(NamedTuple):
    survey: Survey
    look: Look
    is_success: Array
    is_tail: Array  # f + h has levelled off
    visits: Array
    gradients: Array


class _Tour(NamedTuple):
    found: Finding
    place: Array  # that is next
    site: PyTree
    swing: Array  # by how much f + h changes onward


def examine(
    problem: Problem, x: PyTree, effort: Effort, records: Records, judge: Callable[[Survey, Look], Array], eps: float
) -> Finding:
    """The visits are one loop, so that f is compiled once."""

    vanished = records.peak * (_VANISHED if is_dense(x) else _VANISHED**2)

    def visit(tour: _Tour) -> _Tour:
        old, place = tour.found, tour.place
        near = jnp.where(place == _HERE, effort.near, jnp.where(place == _ORIGIN, 0, -1).astype(effort.near.dtype))
        products = jnp.where(place == _HERE, effort.products, 0)
        there = survey_at(problem, tour.site, effort._replace(near=near, products=products), records.start)
        # No relative test passes on the way to the origin, so it takes the place of x if it is a solution and no worse.
        is_better = there.newton.is_solved & (there.point.objective <= old.survey.point.objective)
        here = _tree.where((place == _HERE) | is_better, there, old.survey)
        point, far, position = here.point, there.point, Vector.of(here.point.x)
        is_faded, way, moved = (
            records.is_faded(point, eps),
            position - Vector.of(records.start),
            Vector.of(far.x) - position,
        )
        # A start is taken to have come from halfway to the origin.
        faded = _vector.where(
            is_faded, _vector.where(records.is_first, 0.5 * position, way), point.unit * here.flat_way
        )

        # With H the Hessian, δ the Newton step and e the move that x could make, ⟨δ, He⟩ = ⟨Hδ, e⟩.
        turn, slopes = (here.newton.move.inner(point.unit * each) for each in (far.grad - point.grad, point.grad))
        error = turn - here.newton.change.inner(moved / point.unit)
        lengths = (abs(each) / point.unit for each in (faded, way, moved - faded))
        drifting = faded / point.unit
        (
            error,
            turn,
            last_digits,
            far_slope,
            smooth_slope,
            overlap,
            square,
            peak,
            drift,
            travel,
            blockage,
            any_faded,
            is_curved,
        ) = _vector.reduce(
            sums=(
                error,
                abs(turn),
                abs(slopes),
                far.mapping.inner(moved / far.unit),
                (far.grad - point.grad).inner(moved),
                drifting.inner(here.newton.move),
                drifting.inner(drifting),
            ),
            maxima=(abs(position), *lengths, is_faded & (abs(faded) > 0), point.rows > 0),
        )
        # The gradient here is unsure of its last digit. The rounding of a much larger one there is not its own.
        error = jnp.maximum(jnp.abs(error) - noise_in(turn, eps), eps / 4 * last_digits)
        noise, rise = noise_in(point.level**2, eps), far.objective - point.objective
        is_level = (place == _ONWARD) & (rise <= noise) & (2 * blockage <= drift)
        is_tail = (place == _BACK) & (jnp.abs(smooth_slope) > _LOPSIDED * tour.swing)
        is_plateau = is_level & ~is_curved & (point.steepness == 0) & (not is_affine(problem, x))
        is_steady = abs(far.curvature - point.curvature) <= _STEADY * point.curvature
        look = Look(
            is_steady=_vector.where(place == _AHEAD, is_steady, old.look.is_steady),
            error=jnp.where(place == _AHEAD, error, old.look.error),
            is_one_sided=old.look.is_one_sided | is_tail | is_plateau,
        )
        is_success = judge(here, look)

        # Where f + h is exactly zero the way has ended in a minimum, as a hinge's does.
        has_faded = (any_faded | (drift > faint(eps) ** 0.5 * travel)) & (point.objective != 0)
        is_on_tail = records.has_little_to_gain(here, eps) & (4 * jnp.abs(overlap) > here.length * jnp.sqrt(square))
        following = first_of(
            ((place == _HERE) & (peak < vanished) & ~is_success, _ORIGIN),
            ((place < _AHEAD) & here.newton.is_solved & ~is_success, _AHEAD),
            ((place < _ONWARD) & has_faded & (is_success | is_on_tail), _ONWARD),
            (is_level, _BACK),
        )
        following = _loops.computed_once(following)
        move = _vector.where(following == _AHEAD, point.unit * here.newton.move, faded)
        site = _vector.where(following == _ORIGIN, 0, position + _vector.where(following == _BACK, -move, move))
        found = Finding(here, look, is_success, is_tail, old.visits + 1, old.gradients + there.gradients)
        return _Tour(found, following, problem.prox._project(site.like(x)), noise + jnp.abs(rise) + jnp.abs(far_slope))

    blank, none, no = blank_survey(x, effort.unit), jnp.zeros((), jnp.int32), jnp.asarray(False)
    start = Finding(blank, Look(blank.point.rows < 0, blank.length, no), no, no, none, none)
    return _loops.while_loop(lambda tour: tour.place >= 0, visit, _Tour(start, none + _HERE, x, blank.length)).found
