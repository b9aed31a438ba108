"""Telling from the surveys so far that a solve has failed, and naming the failure. It never decides a success."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from agdjax._base import _tree, _vector
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._solver import Method
from agdjax._curvature._noise import faint, noise_in
from agdjax._curvature._survey import Point, Survey
from agdjax._solve._statuses import Symptoms
from agdjax._solve._success import Look

# A slope or a value that has grown by this factor has blown up; with this many rises in a row, it is no overshoot.
BLOW_UP, _RISES = 1e3, 3
# Monotone steps that gain under this fraction of what gradient steps promise have met a kink, or noise.
_LEAST_GAIN = 0.1
# Beside a faint residual, a gain below this fraction of the fall so far, or of what is left, is a creep along a floor.
_CREEP = 1e-4
# Gradients without progress that are borne, beside a share of the work before: near the end, by a search, and by a
# fixed step, which may overshoot for √κ steps by design.
_SHORT_PATIENCE, _SEARCH_PATIENCE, _FIXED_PATIENCE = 30, 500, 5000
_LAST_CHANCES = 5  # surveys after that


class Finding(NamedTuple):
    """All that is known of one point."""

    survey: Survey
    look: Look
    is_success: Array
    is_tail: Array  # f + h has levelled off
    visits: Array
    gradients: Array


class Records(NamedTuple):
    start: PyTree
    peak: Array  # its largest entry
    peak_curvature: Vector
    first_objective: Array  # −∞ before the first survey
    first_slope: Array
    last_objective: Array
    objective: Array  # this and the next two are the lowest so far
    slope: Array
    newton_length: Array
    progress_work: Array  # when one of them last fell
    idle: Array  # surveys after patience ran out, less those that then made progress, which may be by chance
    least_curvature: Array  # along the Newton steps, since the surveys have been thorough
    rises: Array  # surveys in a row at which the objective rose, above its first value

    @property
    def is_first(self) -> Array:
        return self.first_objective == -jnp.inf

    @property
    def is_last_chance(self) -> Array:
        return self.idle >= _LAST_CHANCES

    @property
    def has_stalled(self) -> Array:
        return self.idle > _LAST_CHANCES

    def reopened(self) -> "Records":
        """For a solve in which more variables may move from now on, so that its progress starts anew."""
        inf, none = jnp.full_like(self.slope, jnp.inf), jnp.zeros_like(self.idle)
        return self._replace(slope=inf, newton_length=inf, idle=none, least_curvature=inf)

    def fall(self, point: Point) -> Array:
        return jnp.maximum(self.first_objective - point.objective, 0)

    def is_faded(self, point: Point, eps: float) -> Vector:
        """The variables that keep only a trace of the curvature that they had, or have no slope or curvature at all."""
        return (point.curvature * (1 / faint(eps)) < self.peak_curvature) | ((point.rows <= 0) & (abs(point.grad) <= 0))

    def has_little_to_gain(self, survey: Survey, eps: float) -> Array:
        """Beside f and its fall so far. Its cap is for an f that was enormous at a far start."""
        gain = jnp.maximum(survey.newton.decrease, survey.point.slope**2)
        return gain <= faint(eps) * jnp.minimum(self.fall(survey.point) + survey.point.level**2, 1)


def first_records(x: PyTree) -> Records:
    inf, none, flat = _tree.scalar(jnp.inf, x), jnp.zeros((), jnp.int32), _tree.zeros_like(abs(Vector.of(x)))
    return Records(
        x, _vector.reduce(maxima=[abs(Vector.of(x))])[0], flat, -inf, inf, inf, inf, inf, inf, none, none, inf, none
    )


def observe(old: Records, survey: Survey, work: Array, method: Method, is_monotone: bool, eps: float) -> Records:
    point, objective, since = survey.point, survey.point.objective, work - old.progress_work
    first = jnp.where(old.is_first, objective, old.first_objective)
    promised = jnp.where(survey.newton.is_solved, survey.newton.decrease, 0)
    creep = jnp.maximum(jnp.minimum(old.fall(point), point.level**2), promised)
    least_gain = jnp.where(point.residual <= faint(eps), _CREEP * creep, 0)
    if is_monotone:
        # Along a straight slope they promise more than all of f.
        promise = since.astype(first.dtype) * jnp.minimum(point.slope, old.slope) ** 2
        least_gain += _LEAST_GAIN * jnp.minimum(promise, _LEAST_GAIN * point.level**2)
        borne: Array | int = -1
    else:
        # An accelerated method can go a long time without a record.
        borne = patience(old.progress_work, _SEARCH_PATIENCE if method.searches else _FIXED_PATIENCE)
        borne = jnp.where(survey.is_thorough, _SHORT_PATIENCE + (old.progress_work >> 2), borne)
    has_fallen, has_eased = objective + least_gain < old.objective, 2 * point.slope < old.slope
    has_shortened = survey.newton.is_solved & (2 * survey.length < old.newton_length)
    has_progressed = has_fallen | has_eased | has_shortened
    has_risen = objective > jnp.maximum(old.last_objective, first + faint(eps) * jnp.abs(first))
    # A step that promises nothing is the gradient's noise, along a null direction.
    has_gain = survey.newton.decrease > noise_in(jnp.minimum(point.level, point.size) ** 2, eps)
    curvature = jnp.where(has_gain, survey.curvature, jnp.inf)
    return old._replace(
        peak_curvature=_vector.apply(jnp.fmax, old.peak_curvature, point.curvature),
        first_objective=first,
        first_slope=jnp.where(old.is_first, point.slope, old.first_slope),
        last_objective=objective,
        objective=jnp.where(has_fallen, objective, old.objective),
        slope=jnp.where(has_eased, point.slope, old.slope),
        newton_length=jnp.where(has_shortened, survey.length, old.newton_length),
        progress_work=jnp.where(has_progressed, work, old.progress_work),
        idle=jnp.where(has_progressed | (since <= borne), jnp.maximum(old.idle - 1, 0), old.idle + 1),
        least_curvature=jnp.where(survey.is_thorough, jnp.minimum(old.least_curvature, curvature), jnp.inf),
        rises=jnp.where(point.is_finite, jnp.where(has_risen, old.rises + 1, 0), old.rises),
    )


def patience(progress_work: Array, spare: int = _SEARCH_PATIENCE) -> Array:
    """The work without progress that is borne, if the last was at `progress_work`."""
    return 2 * progress_work + spare


def symptoms(found: Finding, records: Records, is_met: Array, is_last: Array, eps: float) -> Symptoms:
    """`is_last` says that the user's limits end the solve anyway."""
    point = found.survey.point
    must_end = (records.has_stalled | is_last | ~point.is_finite) & ~is_met
    return Symptoms(
        is_unbounded=found.is_tail | _runs_away(records, found.survey, must_end, eps),
        is_met=is_met,
        has_diverged=_diverges(records, point, must_end),
        is_non_finite=~point.is_finite,
        has_stalled=records.has_stalled,
        is_at_floor=_is_at_floor(found, eps),
    )


def _runs_away(records: Records, survey: Survey, must_end: Array, eps: float) -> Array:
    """Whether f + h has fallen far below zero along a way with no curvature to speak of, or is leaving the range."""
    point, peak, travel = survey.point, survey.point.peak, survey.travel
    fall, largest = records.fall(point), jnp.finfo(point.slope.dtype).max
    # While the solve goes on, only a curvature that the dtype cannot resolve is taken for none.
    flat = jnp.where(must_end, max(eps**0.6, 8 * eps), max(eps / 256, 1e-13))
    is_endless = (point.objective < -2 * jnp.abs(records.first_objective)) & (jnp.sqrt(fall / flat) < travel)
    # Along a null direction x can drift until its rounding outweighs all of f, and then any point looks like a minimum.
    is_endless |= (fall > 0) & (_tree.epsilon(travel) * jnp.minimum(travel, point.size) > jnp.sqrt(fall) + point.level)
    # Short of the powers at which the square of x, or the product of a slope and a step, leaves the range.
    return is_endless | (((peak > largest**0.45) | (point.objective < -(largest**0.75))) & (fall > 0))


def _diverges(records: Records, point: Point, must_end: Array) -> Array:
    has_blown_up = ~(point.slope < BLOW_UP * records.first_slope)
    keeps_rising = (records.rises >= _RISES) & (has_blown_up | records.has_stalled)
    return keeps_rising | ((records.rises > 0) & has_blown_up & must_end)


def _is_at_floor(found: Finding, eps: float) -> Array:
    """Whether the slope has lost half of its digits, or a short Newton step is lost in the error of its model."""
    survey, point = found.survey, found.survey.point
    is_lost = (survey.newton.decrease < found.look.error) & (survey.length < eps**0.1 * point.size)
    is_faint = point.slope <= faint(eps) * (point.size + point.steepness) + noise_in(point.level, eps)
    return (is_lost | is_faint) & ~found.look.is_one_sided & ~survey.is_saddle
