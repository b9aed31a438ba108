"""The loop behind `minimize`: rounds of updates, each followed by a survey and a verdict on it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from agdjax._base import _checks, _loops, _tree
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._core._result import Status
from agdjax._core._solver import Method, State, count
from agdjax._curvature._noise import noise_in
from agdjax._curvature._survey import Effort, Survey, most_products
from agdjax._curvature._units import first_unit
from agdjax._solve import _callback, _diagnosis, _progress
from agdjax._solve._diagnosis import Finding, Records
from agdjax._solve._lookahead import examine
from agdjax._solve._statuses import LARGEST_COUNT, RUNNING, imposed_ending, work_limit
from agdjax._solve._success import Look, is_success
from agdjax._solve._tolerances import Course, Criteria
from agdjax._theory._certificate import gap_bound

# A method that plans no surveys gets one after a third as many gradients again, within these bounds.
_SHORTEST_ROUND, _LONGEST_ROUND = 10, 500
_IDLE_ROUND = 50  # the most gradients between surveys, while a method that plans them makes no progress


class Answer(NamedTuple):
    """The point that is returned."""

    x: PyTree
    objective: Array
    residual: Array
    gap: Array | None
    unit: Vector


class Solve(NamedTuple):
    """A solve under way."""

    state: State
    answer: Answer
    status: Array
    records: Records
    first_step: Array
    first_gradients: Array
    values: Array  # evaluations by the surveys, which `state` does not count
    gradients: Array

    @property
    def is_running(self) -> Array:
        return self.status == RUNNING

    def work(self, state: State) -> Array:
        """All gradients of this solve."""
        return state.num_grad_evals - self.first_gradients + self.gradients


@dataclasses.dataclass(frozen=True)
class Loop:
    problem: Problem
    method: Method
    criteria: Criteria
    eps: float
    max_steps: Array
    stop: Callable[[State], Any] | None = None
    progress: bool = False
    watch: Callable[[State, Array], Array] | None = None
    least_width: Array | int = 0  # for a solve that goes on from an earlier one
    is_free: Vector | bool = True  # as opposed to held outside a working set

    def begin(self, state: State) -> Solve:
        state = self.method.enter(self.problem, state)
        x, zero, none = state.x, _tree.scalar(0, state.x), jnp.zeros((), jnp.int32)
        gap = None if self.criteria.knowledge is None else zero
        answer, records = Answer(x, zero, zero, gap, first_unit(self.problem.prox, x)), _diagnosis.first_records(x)
        return _loops.as_carry(
            Solve(state, answer, none + RUNNING, records, state.step, state.num_grad_evals, none, none)
        )

    def proceed(self, solve: Solve, pause: Array | None = None) -> Solve:
        """Goes on to the end, or to the first survey after `pause` gradients."""

        def goes_on(solve: Solve) -> Array:
            return solve.is_running if pause is None else solve.is_running & (solve.work(solve.state) < pause)

        return _loops.while_loop(goes_on, lambda solve: self.check(solve, self.advance(solve, goes_on(solve))), solve)

    def advance(self, solve: Solve, is_active: Array) -> State:
        """The steps up to the next survey."""
        work = solve.work(solve.state)
        length = jnp.clip(work // 3, _SHORTEST_ROUND, _LONGEST_ROUND)
        if self.method.plan(solve.state) is not None:
            # A method's own surveys come too late while it makes no progress, and for a `tol` looser than its aim.
            length = jnp.where(self.criteria.is_loose(self.eps), length, LARGEST_COUNT)
            length = jnp.where(solve.records.idle > 0, _IDLE_ROUND, length)
        length = jnp.where(is_active & ~solve.records.is_first, jnp.minimum(length, self.work_left(solve)), 0)
        last_gradient = solve.state.num_grad_evals + length

        def proceeds(state: State) -> Array:
            plan, steps = self.method.plan(state), state.step - solve.first_step
            may_step = (
                (state.num_grad_evals < last_gradient) & (steps < self.max_steps) & ~_callback.ask(self.stop, state)
            )
            if plan is None:
                return may_step
            # The instances of a batch step on until all are due, and so share their surveys.
            may_step &= ~plan.has_settled
            return may_step & _loops.batch_max(may_step & ~plan.is_due)

        def step(old: State) -> State:
            new = self.method.step(self.problem, old)
            if self.watch is None:
                return new
            # The next step waits for the host's answer, which is zero. Under `vmap` finished instances come here too.
            return count(new, fun=self.watch(self.method.unwrap(new), (new.step > old.step) & proceeds(old)))

        return _loops.while_loop(proceeds, step, solve.state)

    def check(self, solve: Solve, state: State) -> Solve:
        """Surveys and judges `state`. A survey that a method has not planned leaves it, and the records, untouched."""
        problem, plan, interruption = self.problem, self.method.plan(state), self._interruption(solve, state)
        is_planned = plan is None or plan.is_due | (solve.records.idle > 0)
        judge = functools.partial(self._judge, solve.records, interruption != RUNNING, plan is not None)
        effort = self._effort(solve, state, is_planned)
        found = examine(problem, state.x, effort, solve.records, judge, self.is_free, self.eps)
        point, knowledge, gap = found.survey.point, self.criteria.knowledge, None
        if knowledge is not None:
            gap = gap_bound(problem, point.x, point.value, point.grad.like(point.x), knowledge, state)
        if self.progress:
            _progress.report(state.step, point.objective, point.residual)

        work = solve.work(state) if plan is None else state.step - solve.first_step
        records = _diagnosis.observe(solve.records, found.survey, work, self.method, plan is not None, self.eps)
        if plan is not None:
            records = _tree.where(is_planned | solve.records.is_first, records, solve.records)
        status = _loops.computed_once(self._status(found, records, gap, interruption))

        is_no_worse = point.is_finite & (point.objective <= solve.answer.objective + noise_in(point.level**2, self.eps))
        is_final = (status == int(Status.SUCCESS)) | ((status == interruption) & (status != RUNNING))
        answer = Answer(point.x, point.objective, point.residual, gap, point.unit)
        answer = _tree.where(solve.records.is_first | is_final | is_no_worse, answer, solve.answer)
        if plan is None:
            counts = {"num_fun_evals": state.num_fun_evals, "num_grad_evals": state.num_grad_evals}
            new = _tree.where(point.is_finite, state, solve.state._replace(**counts))
        else:
            new = _tree.where((status == RUNNING) & is_planned, self.method.absorb(problem, state, found.survey), state)
        values = solve.values + found.visits - (new.num_fun_evals - state.num_fun_evals)
        gradients = solve.gradients + found.gradients - (new.num_grad_evals - state.num_grad_evals)
        return solve._replace(
            state=new, answer=answer, status=status, records=records, values=values, gradients=gradients
        )

    def work_left(self, solve: Solve) -> Array:
        return jnp.where(solve.is_running, work_limit(self.max_steps) - solve.work(solve.state), 0)

    def _effort(self, solve: Solve, state: State, is_planned: Array | bool) -> Effort:
        """What the method plans, or else what the test needs. Where progress has stopped the survey is thorough."""
        plan, zero = self.method.plan(state), _tree.scalar(0, state.x)
        near = self.criteria.tolerances(self.eps, state.x).residual if self.criteria.tests_residual else zero - 1
        effort = Effort(solve.answer.unit, near, most_products(state), zero, zero, 0 * state.step)
        if plan is not None:
            effort = _tree.where(is_planned, plan.effort, effort._replace(unit=plan.effort.unit))
        left = self.work_left(solve._replace(state=state))
        return effort._replace(
            near=jnp.where(solve.records.idle > int(plan is not None), jnp.inf, effort.near),
            most_products=jnp.minimum(effort.most_products, left),
            products=jnp.minimum(effort.products, left),
        )

    def _judge(self, records: Records, is_last: Array, has_newton: bool, survey: Survey, look: Look) -> Array:
        travel = survey.point.scaled(abs(Vector.of(survey.point.x) - Vector.of(records.start)))
        has_stopped = is_last | (records.idle > int(has_newton))
        is_spent = is_last | (has_stopped & (not has_newton))
        course = Course(
            travel, self.least_width, records.least_curvature, has_stopped, records.is_last_chance, is_spent
        )
        return is_success(survey, look, self.criteria.bounds(survey, course, self.eps), self.eps)

    def _status(self, found: Finding, records: Records, gap: Any, interruption: Array) -> Array:
        is_met = found.is_success if self.criteria.tests_residual else found.survey.point.is_finite
        if self.criteria.gap_tol is not None:
            is_met &= gap <= _tree.scalar(self.criteria.gap_tol, gap)
        signs = _diagnosis.symptoms(found, records, is_met, interruption != RUNNING, self.eps)
        conditions = self.method.conditions() + self.problem.prox._conditions() + self.criteria.conditions()
        return signs._replace(
            is_invalid=~_checks.all_hold(conditions),
            is_unbounded=signs.is_unbounded & (not self.problem.prox.has_linear_oracle),
            has_diverged=signs.has_diverged & (not self.method.searches),
        ).status(interruption)

    def _interruption(self, solve: Solve, state: State) -> Array:
        return imposed_ending(self.stop, state, state.step - solve.first_step, solve.work(state), self.max_steps)
