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
from agdjax._curvature._survey import Effort, Point, Survey, blank_survey, survey_at
from agdjax._solve._diagnosis import Finding, Records
from agdjax._solve._statuses import first_of
from agdjax._solve._success import Look

# Curvature is steady if it changes by less than this fraction. A Newton step down a tail loses half of it or more.
_STEADY = 1 / 16
# On a tail, the slope behind is this multiple of all change onward. A parabola gets to five.
_LOPSIDED = 16
# Once x has shrunk by this factor the origin is tried; by its square where no matrix would show a saddle there.
_SHRINKAGE = 1e3
# x has left the problem behind once it exceeds its start by this power of 1/ε. A start of mere rounding does not.
_OUTGROWN = 1.5
# The points to visit: x, the origin, the end of the Newton step, and onward and back along a faded way.
_HERE, _ORIGIN, _AHEAD, _ONWARD, _BACK = range(5)


class _Tour(NamedTuple):
    found: Finding
    place: Array  # that is next
    site: PyTree
    effort: Effort  # for it, without the unit, which is the same for all
    swing: Array  # by how much f + h changes onward


class _Way(NamedTuple):
    faded: Vector  # the part of the way so far that may be a tail
    has_faded: Array  # whether that counts
    is_followed: Array  # by the Newton step
    is_lost: Array  # a variable has lost all the curvature that it had, or outgrown its start


class _Comparison(NamedTuple):
    error: Array  # of the model's slope along the Newton step
    swing: Array  # of f + h on the way to the far point
    turn: Array  # of the slope of f, likewise
    is_level: Array  # the far point is onward, and no higher
    is_flat: Array  # f has neither slope nor curvature to begin with


def examine(
    problem: Problem,
    x: PyTree,
    effort: Effort,
    records: Records,
    judge: Callable[[Survey, Look], Array],
    is_free: Vector | bool,
    eps: float,
) -> Finding:
    """The visits are one loop, so that f is compiled once."""
    blank, none, no = blank_survey(problem, x, effort.unit), jnp.zeros((), jnp.int32), jnp.asarray(False)
    shrinkage = _SHRINKAGE if blank.is_dense else _SHRINKAGE**2
    # What has not moved is taken to have come from halfway to the origin.
    start = _tree.where(records.is_first, _tree.scale(0.5, x), records.start)

    def visit(tour: _Tour) -> _Tour:
        old, place = tour.found, tour.place
        there = survey_at(problem, tour.site, tour.effort._replace(unit=effort.unit), start)
        # No relative test passes on the way to the origin, so it takes the place of x if it is a solution and no worse.
        is_better = there.newton.is_solved & (there.point.objective <= old.survey.point.objective)
        here = _tree.where(_loops.computed_once((place == _HERE) | is_better), there, old.survey)
        point, far, position = here.point, there.point, Vector.of(here.point.x)

        faded, has_faded, is_followed, is_lost = _faded_way(here, records, is_free, eps)
        bends = _vector.ratio(abs(far.curvature - point.curvature), point.curvature)
        error, swing, turn, is_level, is_flat = _compare(here, far, bends, faded, eps)
        is_level &= place == _ONWARD
        is_tail = (place == _BACK) & (turn > _LOPSIDED * tour.swing + faint(eps) * records.fall(point))
        is_steady = bends <= _STEADY
        is_plateau = (is_level & (is_lost | (is_flat & (not is_affine(problem, x))))) | (
            is_lost & here.newton.is_singular
        )
        is_one_sided = old.look.is_one_sided | is_tail | is_plateau
        look = _tree.where(place == _AHEAD, Look(is_steady, error, no), old.look)._replace(is_one_sided=is_one_sided)
        is_success = judge(here, look)

        may_be_tail = has_faded & (is_success | (is_followed & records.has_little_to_gain(here, eps)))
        following = first_of(
            ((place == _HERE) & (shrinkage * here.peak < records.peak) & ~is_success, _ORIGIN),
            ((place < _AHEAD) & here.newton.is_solved & ~is_success, _AHEAD),
            ((place < _ONWARD) & may_be_tail, _ONWARD),
            (is_level, _BACK),
        )
        following = _loops.computed_once(following)
        move = _vector.where(following == _AHEAD, point.unit * here.newton.move, faded)
        site = _vector.where(following == _ORIGIN, 0, position + _vector.where(following == _BACK, -move, move))
        found = Finding(here, look, is_success, is_tail, old.visits + 1, old.gradients + there.gradients)
        # Only an origin that is exactly stationary needs a Newton step.
        least = tour.effort._replace(near=_tree.scalar(jnp.where(following == _ORIGIN, 0, -1), x), products=none)
        feasible = problem.prox._project_by_block(site.like(x), (point.unit * point.unit).tree)
        return _Tour(found, following, feasible, least, swing)

    nothing = Finding(blank, Look(_tree.zeros_like(blank.point.rows < 0), blank.length, no), no, no, none, none)
    first = _Tour(nothing, none + _HERE, x, effort._replace(unit=Vector(None)), blank.length)
    return _loops.while_loop(lambda tour: tour.place >= 0, visit, first).found


def _faded_way(survey: Survey, records: Records, is_free: Vector | bool, eps: float) -> _Way:
    point, x, is_faded = survey.point, Vector.of(survey.point.x), records.is_faded(survey.point, eps) & is_free
    way = x - Vector.of(records.start)
    way = _vector.where(abs(way) > 0, way, 0.5 * x)
    faded = _vector.where(is_faded, way, point.unit * survey.flat_way)
    drift = point.scaled(faded)
    is_lost = (point.curvature * eps**-2 < records.peak_curvature) & (abs(x) > 0) & is_free
    overlap, square, travel, any_faded, any_lost = _vector.reduce(
        sums=(drift.inner(survey.newton.move), drift.inner(drift)),
        maxima=(point.scaled(abs(way)), is_faded & (abs(way) > 0), is_lost),
    )
    any_lost |= (survey.peak * eps**_OUTGROWN > records.peak) & (records.peak > 0)
    # Where f + h is exactly zero the way has ended in a minimum, as a hinge's does.
    has_faded = (any_faded | (square > faint(eps) * travel**2)) & (point.objective != 0)
    return _Way(faded, has_faded, _LOPSIDED * overlap**2 > survey.length**2 * square, any_lost & has_faded)


def _compare(survey: Survey, far: Point, bends: Vector, faded: Vector, eps: float) -> _Comparison:
    near, newton = survey.point, survey.newton
    moved, step = Vector.of(far.x) - Vector.of(near.x), near.unit * newton.move
    # With H the Hessian, δ the Newton step and e the move that x could make, ⟨δ, He⟩ = ⟨Hδ, e⟩.
    change, predicted = step.inner(far.grad - near.grad), newton.change.inner(near.scaled(moved))
    # The turn is along the way itself. A bound may push the far point off it, to where f does curve.
    slopes = far.mapping.inner(far.scaled(moved)), (far.grad - near.grad).inner(faded)
    error, changes, first_slope, far_slope, turn, bend, blockage, drift, has_shape = _vector.reduce(
        sums=(change - predicted, abs(change), abs(step.inner(near.grad)), *slopes),
        maxima=(
            bends,
            *(near.scaled(abs(way)) for way in (moved - faded, faded)),
            (near.rows > 0) | (abs(near.grad) > 0),
        ),
    )
    # The gradient here is unsure of its last digit. What a bend in f explains, or rounding there, is not its noise.
    error = jnp.maximum(jnp.abs(error) - changes * (noise_in(1, eps) + jnp.minimum(bend, 1)), eps / 4 * first_slope)
    # Far out, the rounding of x shows in f too.
    noise, rise = noise_in(near.level**2, eps) + (eps * near.size) ** 2, far.objective - near.objective
    is_level = (rise <= noise) & (2 * blockage <= drift)
    return _Comparison(error, noise + jnp.abs(rise) + jnp.abs(far_slope), jnp.abs(turn), is_level, ~has_shape)
