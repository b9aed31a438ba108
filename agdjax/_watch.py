"""Telling from a sequence of measurements that a solve diverges, has no minimum, or has stopped making progress."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from agdjax import _search
from agdjax._result import Status
from agdjax._stopping import Measurement

RUNNING = -1
BLOW_UP = 1e3
# A search may reject this many trials in a row before it counts as stalled.
_MAX_REJECTIONS = 10_000


class Watch(NamedTuple):
    first_objective: Array
    first_slope: Array
    first_size: Array
    largest_size: Array
    last_objective: Array
    rises: Array  # measurements in a row at which the objective rose, above its first value
    lowest_objective: Array
    lowest_slope: Array
    progress_work: Array  # when either of the last two fell
    plateau_slope: Array  # the slope has stayed within a factor of two of this
    plateau_size: Array  # since x had this size
    rejected_work: Array  # since the last accepted step


def start_watch(like: Array) -> Watch:
    inf, zero, none = jnp.full_like(like, jnp.inf), jnp.zeros_like(like), jnp.zeros((), jnp.int32)
    return Watch(inf, inf, zero, zero, inf, none, inf, inf, none, inf, zero, none)


def observe(watch: Watch, point: Measurement, work: Array, rejected_work: Array, eps: float) -> Watch:
    """`rejected_work` is the work since the last measurement, if none of it was accepted."""
    is_first = work == 0
    has_risen = point.objective > jnp.maximum(watch.last_objective, watch.first_objective)
    has_progressed = (point.slope < watch.lowest_slope) | (
        point.objective < watch.lowest_objective - _search.value_noise(point.objective, eps)
    )
    rejected_work = jnp.where(rejected_work > 0, watch.rejected_work + rejected_work, 0)
    is_searching = (rejected_work > 0) & (rejected_work < _MAX_REJECTIONS)
    is_on_plateau = (point.slope < 2 * watch.plateau_slope) & (2 * point.slope > watch.plateau_slope)
    is_on_plateau &= watch.plateau_size > 0
    return Watch(
        first_objective=jnp.where(is_first, point.objective, watch.first_objective),
        first_slope=jnp.where(is_first, point.slope, watch.first_slope),
        first_size=jnp.where(is_first, point.size, watch.first_size),
        largest_size=jnp.fmax(watch.largest_size, point.size),
        last_objective=point.objective,
        rises=jnp.where(point.is_finite, jnp.where(has_risen, watch.rises + 1, 0), watch.rises),
        lowest_objective=jnp.fmin(watch.lowest_objective, point.objective),
        lowest_slope=jnp.fmin(watch.lowest_slope, point.slope),
        progress_work=jnp.where(has_progressed | is_searching, work, watch.progress_work),
        plateau_slope=jnp.where(is_on_plateau, watch.plateau_slope, point.slope),
        plateau_size=jnp.where(is_on_plateau, watch.plateau_size, point.size),
        rejected_work=rejected_work,
    )


def ending(
    watch: Watch, point: Measurement, work: Array, *, is_resting: Array, is_last: Array, is_bounded: bool, eps: float
) -> Array:
    """The status that ends the solve at the point just observed, or `RUNNING`.

    `is_resting` says that the point has not moved or is as good as asked for, `is_last` that no step may follow.
    """
    # An accelerated method can go a long time without a new record, so only near rounding is a short wait enough.
    patience = jnp.where(
        is_resting | (point.residual < 64 * eps), watch.progress_work // 2 + 30, 2 * watch.progress_work + 500
    )
    has_stalled = work - watch.progress_work > patience

    has_blown_up = ~(point.slope < BLOW_UP * watch.first_slope) & (not is_bounded)
    must_end = has_stalled | is_last | ~point.is_finite
    diverges = ((watch.rises >= 3) & (has_blown_up | has_stalled)) | ((watch.rises >= 1) & has_blown_up & must_end)

    largest = jnp.finfo(point.size.dtype).max
    growth = point.size / watch.plateau_size
    has_escaped = (growth > min(eps, 1e-7) ** -2) | (has_stalled & (growth > BLOW_UP))
    has_escaped |= (point.size > jnp.maximum(largest**0.45, watch.first_size)) | (point.objective < -(largest**0.9))
    is_unbounded = has_escaped & (point.objective < watch.first_objective) & (not is_bounded)

    status = jnp.asarray(RUNNING, jnp.int32)
    for happened, outcome in (
        (has_stalled, Status.STALLED),
        (~point.is_finite, Status.NON_FINITE),
        (diverges, Status.DIVERGED),
        (is_unbounded, Status.UNBOUNDED),
    ):
        status = jnp.where(happened, int(outcome), status)
    return status
