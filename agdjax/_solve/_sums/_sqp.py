"""Newton steps on x and the multipliers together, for a small sum: SQP with a trust region (Fletcher, 1987).

A step must lower f + h + g plus the weighted violations. These steps only bring the rounds a good start, and decide no
status.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agdjax._base import _flat, _loops, _tree
from agdjax._base._tree import PyTree, matmul
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._curvature._noise import faint, noise_in
from agdjax._curvature._survey import MOST_DENSE
from agdjax._solve._sums._lagrangian import Rows
from agdjax._solve._sums._subproblem import Expansion, Step, expand, minimiser
from agdjax.methods.auto._active_set import flat_box
from agdjax.prox._term import ElasticBox

# Newton's method that has not converged by then is crawling, and the rounds do better.
_MOST_TRIALS = 100
# It ends with a step of ε to this power of the problem's width, after which the error is about the square of that.
_LAST_STEP = 0.4
# A step is accepted with the first fraction of the predicted gain. With the second, the next may be longer by the
# factor by which a rejected one is cut.
_SUFFICIENT, _GOOD, _RADIUS_FACTOR = 0.1, 0.7, 4
# A violation weighs this multiple of its multiplier, so the penalty is exact, and this share of the largest slope.
_MARGIN, _LEAST_WEIGHT = 1.5, 0.01


class Progress(NamedTuple):
    x: PyTree
    value: Array
    multipliers: Vector
    width: Vector  # for each row, at which its penalty outweighs all negative curvature
    has_converged: Array
    steps: Array
    trials: Array


class _Iterate(NamedTuple):
    model: Expansion  # at the last point that was accepted
    multipliers: Array
    weights: Array  # of the violations
    radius: Array
    step: Step  # to be tried
    first: Step  # from this point with this radius. A later one corrects it for the rows' curvature
    is_corrected: Array
    has_ended: Array
    steps: Array
    trials: Array


def applies(problem: Problem, rows: Rows, x: PyTree, most: int = MOST_DENSE) -> bool:
    """Whether the terms suit these steps, and there are at most so many variables and rows."""
    image = rows.fn(x)
    is_small = _flat.length(Vector((x, image))) <= most and _flat.is_whole((x, image))
    is_wide_enough = all(jnp.finfo(leaf.dtype).bits >= 32 for leaf in jax.tree.leaves(x))
    return is_small and is_wide_enough and None not in (flat_box(problem.prox, x), flat_box(rows.term, image))


def trial_cost(x: PyTree, multipliers: Vector) -> int:
    """In gradients. A product with the adjoint of the Jacobian is half of one."""
    return 1 + _flat.length(Vector(x)) + (_flat.length(multipliers) + 1) // 2


def newton_steps(
    problem: Problem,
    rows: Rows,
    x0: PyTree,
    multipliers: Vector,
    units: Vector,
    max_steps: Array,
    lowest: Array,
    watch: Callable[[PyTree, Array, Array], Array] | None,
) -> Progress:
    """They give up at a value below `lowest`. `watch(x, steps, is_new)` is told of each trial, and returns zero."""
    here, eps = Vector.of(x0), _tree.epsilon(x0)
    boxes: Any = flat_box(problem.prox, x0), flat_box(rows.term, multipliers.tree)
    start, unit, zero = _flat.flatten(here), _flat.spread(units, here), _tree.scalar(0, x0)

    def point(flat: Array) -> PyTree:
        return _flat.unflatten(flat, here).like(x0)

    def try_step(old: _Iterate) -> _Iterate:
        step, is_first = old.step, old.trials == 0
        # The multipliers of contradictory rows are only their violations, magnified.
        y = jnp.where(step.is_consistent, step.multipliers, old.multipliers)
        there = expand(problem, rows, point(step.x), _flat.unflatten(y, multipliers))
        weights = jnp.maximum(_MARGIN * jnp.abs(old.first.multipliers), old.weights)
        share, is_bent = _share_of_gain(old, there, weights, boxes[1], eps)
        is_finite = jnp.isfinite(there.value + there.grad.sum() + there.image.sum() + there.jacobian.sum())
        is_accepted = _loops.computed_once(is_first | (is_finite & (share >= _SUFFICIENT)))
        corrects = ~is_accepted & is_bent & is_finite & ~old.is_corrected

        longer = jnp.maximum(old.radius, jnp.where(share >= _GOOD, _RADIUS_FACTOR * step.length, 0))
        radius = jnp.where(is_accepted, longer, jnp.where(corrects, old.radius, old.first.length / _RADIUS_FACTOR))
        radius = jnp.where(is_first, _first_radius(there, boxes[1], unit), radius)
        # Powell's rule lets a weight fall only by degrees.
        eased = jnp.where(step.is_consistent, (weights + _MARGIN * jnp.abs(y)) / 2, old.weights)
        model, y, weights = _tree.where(is_accepted, (there, y, eased), (old.model, old.multipliers, old.weights))
        bent = model._replace(image=model.image + jnp.where(corrects, there.image - step.image, 0))
        new = minimiser(bent, boxes, unit, y, radius, proceeds(old))

        size, travel = jnp.abs(model.x / unit).max(), jnp.abs((model.x - start) / unit).max()
        width = jnp.minimum(size, travel + jnp.sqrt(jnp.abs(model.value)))
        gap, least = (new.gap / new.norms).max(), eps**_LAST_STEP
        goes_on = new.length > least * width + noise_in(size, eps)
        goes_on |= new.is_consistent & (gap > least**2 * width + noise_in(size, eps))
        has_ended = ~goes_on | (is_first & ~is_finite)
        steps = old.steps + (is_accepted & ~is_first).astype(jnp.int32)
        if watch is not None:
            steps += watch(point(model.x), steps, (steps > old.steps) & proceeds(old))
        first = _tree.where(corrects, old.first, new)
        return _Iterate(model, y, weights, radius, new, first, corrects, has_ended & ~corrects, steps, old.trials + 1)

    def proceeds(now: _Iterate) -> Array:
        return ~now.has_ended & (now.trials < _MOST_TRIALS) & (now.steps < max_steps) & ~(now.model.value < lowest)

    y, none, no = _flat.flatten(multipliers), jnp.zeros((), jnp.int32), jnp.asarray(False)
    blank = Expansion(start, zero, 0 * start, 0 * y, 0 * jnp.outer(y, start), 0 * jnp.outer(start, start))
    stay = Step(start, y, zero, zero, 0 * y, 0 * y, 1 + 0 * y, zero, zero, ~no)
    first = _Iterate(blank, y, 0 * y, zero, stay, stay, no, no, none, none)
    end = _loops.while_loop(proceeds, try_step, _loops.as_carry(first))

    # The last step is too short to need a trial, and is no step of its own.
    last = end.step
    has_converged = end.has_ended & (last.length < end.radius) & jnp.isfinite(last.length + last.multipliers.sum())
    y = jnp.where(has_converged & last.is_consistent, last.multipliers, end.multipliers)
    width = _flat.unflatten(_tree.ratio(faint(eps) ** 0.5 * last.norms**2, last.curvature, jnp.inf), multipliers)
    x = point(jnp.where(has_converged, last.x, end.model.x))
    return Progress(x, end.model.value, _flat.unflatten(y, multipliers), width, has_converged, end.steps, end.trials)


def _violations(image: Array, box: ElasticBox) -> Array:
    return jnp.abs(image - jnp.clip(image, box.lower, box.upper))


def _first_radius(model: Expansion, box: ElasticBox, unit: Array) -> Array:
    """As far as x is large, a gradient step goes, the constraints are away, or the objective would change by itself."""
    distances = _tree.ratio(_violations(model.image, box), jnp.abs(model.jacobian * unit[None]).max(1))
    lengths = [jnp.abs(model.x / unit), jnp.abs(model.grad * unit), distances, jnp.sqrt(jnp.abs(model.value))[None]]
    radius = jnp.concatenate(lengths).max()
    return jnp.where(radius > 0, radius, 1)


def _share_of_gain(old: _Iterate, there: Expansion, weights: Array, box: ElasticBox, eps: float) -> tuple[Array, Array]:
    """The gain in merit as a share of the predicted one, and whether the rows' curvature explains what is missing."""
    here, step = old.model, old.first
    weights += _LEAST_WEIGHT * step.pull / step.norms
    before = _violations(here.image, box)
    easing, eased = (matmul(weights, before - _violations(image, box)) for image in (step.image, there.image))
    # A step that pays for feasibility with a rise in the objective must still be a gain.
    factor = jnp.maximum(_tree.ratio(-2 * step.gain, jnp.maximum(easing, 0)), 1)
    predicted, gain = step.gain + factor * easing, here.value - there.value + factor * eased
    sensitivity = factor * weights + box.l1
    summands = jnp.abs(here.value) + matmul(sensitivity, matmul(jnp.abs(here.jacobian), jnp.abs(here.x)))
    slack = noise_in(summands, eps) + jnp.where(step.is_consistent, 2 * matmul(sensitivity, step.gap), 0)
    share = _tree.ratio(gain + slack, jnp.maximum(predicted, slack), jnp.where(gain + slack >= 0, 1, 0))
    return share, 2 * matmul(sensitivity, jnp.abs(there.image - step.image)) > predicted - gain
