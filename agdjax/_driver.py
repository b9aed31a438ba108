"""The loop behind `minimize`: rounds of updates, each followed by a measurement.

Three loops nest: updates until the next measurement, measurements until one looks final, and confirmations until one
holds. Under `vmap` the instances so share each of the costly steps, instead of each making the others wait for its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agdjax import _checks, _fused, _progress, _search, _stopping, _tree, _watch
from agdjax._problem import Problem
from agdjax._result import Status
from agdjax._solver import Method, State
from agdjax._stopping import Criteria, Measurement
from agdjax._watch import RUNNING

_SHORTEST_ROUND = 10
_LONGEST_ROUND = 256


class Outcome(NamedTuple):
    state: State
    point: Measurement  # what is returned
    status: Array
    measurements: Array
    products: Array  # gradients spent on confirmations


class _Carry(NamedTuple):
    outcome: Outcome
    watch: _watch.Watch
    aim: Array
    looks_final: Array
    has_tried_origin: Array


def solve(
    problem: Problem,
    method: Method,
    start: State,
    criteria: Criteria,
    max_steps: Array | None,
    stop: Callable[[State], Any] | None,
    progress: bool,
) -> Outcome:
    """Runs `method` from `start`. With `max_steps=None` no update is even traced, and `start` itself is judged."""
    eps = _stopping.precision(problem, start.x)
    tolerances = criteria.tolerances(eps, start.x)
    is_valid = _checks.all_hold(method.conditions() + problem.prox._conditions() + criteria.conditions())
    # Below the machine epsilon, a residual of zero is rounding and proves nothing.
    is_attainable = tolerances.residual >= eps

    def work_of(state: State) -> Array:
        return state.num_grad_evals - start.num_grad_evals

    def interruption(state: State) -> Array:
        is_over = max_steps is None or state.step - start.step >= max_steps
        status = jnp.where(is_over, int(Status.MAX_STEPS), RUNNING).astype(jnp.int32)
        return status if stop is None else jnp.where(stop(state), int(Status.STOPPED), status)

    def meets(point: Measurement, tolerance: Array) -> Array:
        is_met = point.is_finite & is_valid
        if criteria.tests_residual:
            is_met &= (point.residual <= tolerance) & is_attainable
        if criteria.gap_tol is not None:
            is_met &= point.gap <= _tree.scalar(criteria.gap_tol, start.x)
        return is_met

    def run_round(carry: _Carry) -> _Carry:
        old, best = carry.outcome.state, carry.outcome.point
        is_first = carry.outcome.measurements == 0
        until = jnp.where(is_first, 0, work_of(old) + _round_length(work_of(old), best.residual, carry.aim))
        state = old
        if max_steps is not None:
            state = method.update_while(problem, old, lambda s: (work_of(s) < until) & (interruption(s) == RUNNING))
        work, interrupted = work_of(state), interruption(state)

        # No relative test can pass on the way to x* = 0. Once x has all but vanished, see if the origin is stationary.
        is_origin = (best.size < tolerances.aim * carry.watch.largest_size) & ~carry.has_tried_origin
        x = _tree.where(is_origin, _tree.zeros_like(state.x), state.x)
        point = _stopping.measure(problem, x, criteria.knowledge, state, eps)
        if progress:
            _progress.report(state.step, point.objective, point.residual)

        rejected_work = jnp.where(state.step == old.step, work - work_of(old), 0)
        watch = _watch.observe(carry.watch, point, work, rejected_work, eps)
        is_unmoved = _fused.norms(_tree.sub(state.x, old.x))[0] == 0
        status = _watch.ending(
            watch,
            point,
            work,
            is_resting=is_unmoved | (point.residual <= tolerances.residual),
            is_last=interrupted != RUNNING,
            is_bounded=problem.prox.has_linear_oracle,
            eps=eps,
        )
        status = jnp.where(is_valid, jnp.where(status == RUNNING, interrupted, status), int(Status.INVALID_INPUT))

        noise = _search.value_noise(best.objective, eps)
        is_no_worse = point.objective <= best.objective + noise
        is_better = (point.objective < best.objective - noise) | (is_no_worse & (point.slope <= best.slope))
        looks_final = meets(point, jnp.where(is_first, tolerances.residual, carry.aim))
        is_kept = is_first | looks_final | (point.is_finite & (is_better | ((status == interrupted) & (status != RUNNING))))

        # The origin is no iterate: it either ends the solve or leaves no trace.
        looks_final &= ~is_origin | is_no_worse
        is_kept = jnp.where(is_origin, looks_final, is_kept)
        outcome = carry.outcome._replace(
            state=_tree.where(point.is_finite | is_origin, state, _with_counts_of(state, old)),
            point=_tree.where(is_kept, point, best),
            status=jnp.where(is_origin, RUNNING, status),
            measurements=carry.outcome.measurements + 1,
        )
        watch = _tree.where(is_origin, carry.watch, watch)
        return _Carry(outcome, watch, carry.aim, looks_final, carry.has_tried_origin | is_origin)

    def confirm(carry: _Carry) -> _Carry:
        outcome, point = carry.outcome, carry.outcome.point
        is_met, distance = meets(point, tolerances.residual), tolerances.distance * point.size

        # A solution that is zero but for the rounding of the data has no relative accuracy to speak of.
        has_stalled = (outcome.status == int(Status.STALLED)) | (outcome.status == int(Status.PRECISION_FLOOR))
        rounding = 16 * eps * jnp.maximum(carry.watch.first_size, jnp.sqrt(jnp.abs(point.objective)) * jnp.sqrt(point.step_size))
        is_at_rounding = has_stalled & ~is_met & (point.move <= rounding)
        status = jnp.where(is_at_rounding, int(Status.PRECISION_FLOOR), outcome.status)
        is_negligible = is_at_rounding & meets(point, jnp.inf) & (tolerances.residual >= 16 * eps)
        is_met, distance = is_met | is_negligible, jnp.where(is_negligible, rounding, distance)

        if criteria.tests_residual:
            budget = jnp.where(is_met, 100 + work_of(outcome.state) // 4, 0)
            is_near, products = _stopping.is_near_solution(problem, point, distance, budget, eps)
            is_met, outcome = is_met & is_near, outcome._replace(products=outcome.products + products)
        outcome = outcome._replace(status=jnp.where(is_met, int(Status.SUCCESS), status))
        # A point that only looked final: go well below its residual before asking again.
        aim = jnp.where(point.residual > 0, jnp.minimum(carry.aim, point.residual / 4), -1)
        return carry._replace(outcome=outcome, aim=aim, looks_final=jnp.asarray(False))

    def is_running(carry: _Carry) -> Array:
        return carry.outcome.status == RUNNING

    def run_and_confirm(carry: _Carry) -> _Carry:
        return confirm(_fused.while_loop(lambda c: is_running(c) & ~c.looks_final, run_round, carry))

    zero, none, no = _tree.scalar(0, start.x), jnp.zeros((), jnp.int32), jnp.asarray(False)
    unmeasured = Measurement(start.x, start.x, zero, zero, zero, zero, None if criteria.knowledge is None else zero)
    outcome = Outcome(start, unmeasured, jnp.asarray(RUNNING, jnp.int32), none, none)
    carry = _Carry(outcome, _watch.start_watch(zero), tolerances.aim, no, no)
    return _fused.while_loop(is_running, run_and_confirm, carry).outcome


def judge(problem: Problem, method: Method, state: State, criteria: Criteria) -> Outcome:
    """The outcome of a solve that has no step left at `state`."""
    return solve(problem, method, state, criteria, None, None, False)


def _round_length(work: Array, residual: Array, aim: Array) -> Array:
    """Gradients until the next measurement: half of what the rate so far says is left, but at most as many again."""
    progress = jnp.log(jnp.clip(residual, aim, 0.5)) / jnp.log(jnp.maximum(aim, jnp.finfo(aim.dtype).tiny))
    fraction = jnp.clip(jnp.nan_to_num((1 / progress - 1) / 2), 1 / 8, 1)
    return jnp.minimum(_SHORTEST_ROUND + (fraction * work.astype(aim.dtype)).astype(jnp.int32), _LONGEST_ROUND)


def _with_counts_of(counted: State, state: State) -> State:
    return state._replace(num_fun_evals=counted.num_fun_evals, num_grad_evals=counted.num_grad_evals)
