"""Newton steps on x and the multipliers together, for a small sum: SQP with a trust region (Fletcher, 1987).

A step must lower f + h + g plus the weighted violations. They can prove a regular minimum or a tail, and of
affine rows a contradiction or an endless ray. From any other ending the rounds go on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from agdjax._base import _flat, _loops, _tree
from agdjax._base._tree import PyTree, matmul
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._core._result import Status
from agdjax._curvature._noise import faint, noise_in
from agdjax._curvature._products import is_quadratic
from agdjax._solve._diagnosis import BLOW_UP
from agdjax._solve._statuses import RUNNING, first_of
from agdjax._solve._sums._lagrangian import Rows
from agdjax._solve._sums._proofs import convergence, is_levelling, stays_level
from agdjax._solve._sums._subproblem import Expansion, Step, expand, minimiser
from agdjax.methods.auto._active_set import flat_box
from agdjax.prox._term import ElasticBox

# Newton's method that has not converged by then is crawling, and the rounds do better.
_MOST_TRIALS = 100
# A step is accepted with the first fraction of the predicted gain. With the second, the next may be longer by the
# factor by which a rejected one is cut.
_SUFFICIENT, _GOOD, _RADIUS_FACTOR = 0.1, 0.7, 4
# A violation weighs this multiple of its multiplier, so the penalty is exact, and this share of the largest slope.
_MARGIN, _LEAST_WEIGHT = 1.5, 0.01


class Progress(NamedTuple):
    x: PyTree
    multipliers: Vector
    width: Vector  # for each row, at which its penalty outweighs all negative curvature
    has_converged: Array
    is_astray: Array  # they have run away or stuck outside the constraints, and prove nothing
    verdict: Array  # the status that they prove, or `RUNNING`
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
    is_proven: Array
    has_levelled: Array
    highest: Array  # value
    abyss: Array
    steps: Array
    trials: Array


def newton_steps(
    problem: Problem,
    rows: Rows,
    x0: PyTree,
    multipliers: Vector,
    units: Vector,
    max_steps: Array,
    abyss: Array,
    watch: Callable[[PyTree, Array, Array], Array] | None,
) -> Progress:
    """They give up far below the value `abyss`. `watch(x, steps, is_new)` is told of each trial, and returns zero."""
    here, eps = Vector.of(x0), _tree.epsilon(x0)
    boxes: Any = flat_box(problem.prox, x0), flat_box(rows.term, multipliers.tree)
    start, unit, zero = _flat.flatten(here), _flat.spread(units, here), _tree.scalar(0, x0)

    is_affine = rows.is_affine(x0)
    # The model of a quadratic programme is exact. The radius only stops a ray, which need not be followed as far.
    is_exact = is_affine and is_quadratic(problem, x0)
    boldness = _RADIUS_FACTOR**2 if is_exact else 1

    def point(flat: Array) -> PyTree:
        return _flat.unflatten(flat, here).like(x0)

    def try_step(old: _Iterate) -> _Iterate:
        step, is_first = old.step, old.trials == 0
        # The multipliers of contradictory rows mean nothing.
        y = jnp.where(step.is_consistent, step.multipliers, old.multipliers)
        there = expand(problem, rows, point(step.x), _flat.unflatten(y, multipliers))
        weights = jnp.maximum(_MARGIN * old.first.weights, old.weights)
        share, is_bent = _share_of_gain(old, there, weights, boxes[1], eps)
        is_finite = jnp.isfinite(there.value + there.grad.sum() + there.image.sum() + there.jacobian.sum())
        is_accepted = _loops.computed_once(is_first | (is_finite & (share >= _SUFFICIENT)))
        corrects = ~is_accepted & is_bent & is_finite & ~old.is_corrected

        longer = jnp.maximum(old.radius, jnp.where(share >= _GOOD, _RADIUS_FACTOR * step.length, 0))
        radius = jnp.where(is_accepted, longer, jnp.where(corrects, old.radius, old.first.length / _RADIUS_FACTOR))
        radius = jnp.where(is_first, boldness * _first_radius(there, boxes[1], unit), radius)
        # Powell's rule lets a weight fall only by degrees.
        eased = jnp.where(step.is_consistent, (weights + _MARGIN * jnp.abs(y)) / 2, old.weights)
        model, y, weights = _tree.where(is_accepted, (there, y, eased), (old.model, old.multipliers, old.weights))
        bent = model._replace(image=model.image + jnp.where(corrects, there.image - step.image, 0))
        new = minimiser(bent, (model if is_exact else old.model).hessian, boxes, unit, radius, proceeds(old))

        is_last, is_proven = convergence(model, new, old.model.x, start, unit, is_exact)
        is_hopeless = (new.is_stuck & step.is_stuck) | (new.is_contradictory & is_affine)
        steps = old.steps + (is_accepted & ~is_first).astype(jnp.int32)
        if watch is not None:
            steps += watch(point(model.x), steps, (steps > old.steps) & proceeds(old))
        # The start may have neither value nor slope, so the first step has a say in what is a great fall.
        floor = jnp.where(steps <= 1, jnp.minimum(old.abyss, BLOW_UP * model.value), old.abyss)
        highest = jnp.where(is_first, model.value, jnp.maximum(old.highest, model.value))
        has_levelled = is_levelling(model, new, start, unit, highest, steps)
        has_ended = is_last | is_hopeless | has_levelled | jnp.isnan(new.length) | (is_first & ~is_finite)
        first, verdicts = _tree.where(corrects, old.first, new), (has_ended & ~corrects, is_proven, has_levelled)
        return _Iterate(
            model, y, weights, radius, new, first, corrects, *verdicts, highest, floor, steps, old.trials + 1
        )

    def is_endless(now: _Iterate) -> Array:
        return now.step.is_ray & (now.model.value < now.abyss / (faint(eps) if is_exact else eps)) & is_affine

    def proceeds(now: _Iterate) -> Array:
        has_fallen = is_endless(now) | ((now.model.value < now.abyss / eps) & (not is_exact))
        return ~now.has_ended & (now.trials < _MOST_TRIALS) & (now.steps < max_steps) & ~has_fallen

    y, none, no = _flat.flatten(multipliers), jnp.zeros((), jnp.int32), jnp.asarray(False)
    blank = Expansion(start, zero, 0 * start, 0 * y, 0 * jnp.outer(y, start), 0 * jnp.outer(start, start))
    stay = Step(start, y, 0 * y, zero, zero, 0 * y, 0 * y, 1 + 0 * y, zero, zero, 0 * start, ~no, *[no] * 6)
    first = _Iterate(blank, y, 0 * y, zero, stay, stay, no, no, no, no, zero, abyss, none, none)
    end = _loops.while_loop(proceeds, try_step, _loops.as_carry(first))

    # The last step is too short to need a trial, and is no step of its own.
    last = end.step
    has_converged = end.has_ended & last.is_consistent & (last.length < end.radius)
    has_converged &= ~end.has_levelled & jnp.isfinite(last.length + last.multipliers.sum())
    y = jnp.where(has_converged, last.multipliers, end.multipliers)
    width = _flat.unflatten(_tree.ratio(faint(eps) ** 0.5 * last.norms**2, last.curvature, jnp.inf), multipliers)
    verdict = first_of(
        (has_converged & end.is_proven, Status.SUCCESS),
        (
            is_endless(end) | (end.has_levelled & stays_level(problem, rows, end.model, last, end.steps, point)),
            Status.UNBOUNDED,
        ),
        (last.is_contradictory & is_affine, Status.INFEASIBLE),
    )
    has_run_away = ~has_converged & (end.model.value < end.abyss / (eps if is_affine else 1))
    is_astray = (has_run_away | (~last.is_consistent & (end.steps < max_steps))) & (verdict == RUNNING)
    x = point(jnp.where(has_converged | (verdict == int(Status.INFEASIBLE)), last.x, end.model.x))
    verdicts = has_converged, is_astray, verdict
    return Progress(x, _flat.unflatten(y, multipliers), width, *verdicts, end.steps, end.trials)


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
