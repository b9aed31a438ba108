"""The default solver: cheap steps in each variable's own unit, and a Newton step at every survey of the curvature."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from agdjax._base import _checks, _loops, _tree, _vector
from agdjax._base._pytree import pytree_dataclass, static
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core import _formats
from agdjax._core._problem import Problem
from agdjax._core._solver import Method, Solver, State, count, fresh_state, solver_for
from agdjax._curvature import _sensitivity
from agdjax._curvature._noise import faint
from agdjax._curvature._survey import Effort, Survey, has_few_variables, most_products, sample_at, survey_of
from agdjax._curvature._units import first_unit
from agdjax.methods import _search
from agdjax.methods.auto import _model, _momentum, _quasi_newton
from agdjax.methods.auto._memory import LineSearch, Memory, Schedule
from agdjax.methods.auto._trial import FIRST_FORCING
from agdjax.prox._term import Term, Zero

# Updates between surveys whose Newton steps do not pay. An easy problem is solved within the first wait.
_FIRST_WAIT, _LONGEST_WAIT = 50, 1000
# A Newton step may take this many products, and half as many as all gradients so far.
_FIRST_PRODUCTS = 50
# Among more bounds than this some change at every step, which spoils the pairs of L-BFGS and wastes their cost.
_MOST_BOUNDS = 2**14
# The relative residual at which the steps have done their work: ten digits, or all but a few roundings.
_AIM, _AIM_IN_ROUNDINGS = 1e-10, 16
# Without a matrix a thorough survey is costly. After one, the steps aim lower by this factor before they ask again.
_AIM_CUT = 1e-2
# A way down from a saddle that gained nothing is tried again, shorter by this factor.
_ESCAPE_CUT = 0.03


class Plan(NamedTuple):
    """What the method asks of the next survey."""

    effort: Effort
    is_due: Array
    has_settled: Array  # further steps are of no use until then


@pytree_dataclass
class Auto(Method):
    initial_step_size: Any
    uses_newton: bool = static()

    @property
    def name(self) -> str:
        return "auto"

    @property
    def searches(self) -> bool:
        return True

    def conditions(self) -> list[_checks.Condition]:
        return _checks.positive("initial_step_size", self.initial_step_size)

    def init(self, problem: Problem, x: PyTree) -> State:
        here, zero, none = Vector.of(x), _tree.scalar(0, x), jnp.zeros((), jnp.int32)
        line, schedule = LineSearch(*[zero] * 5), Schedule(none, none, zero, zero, jnp.asarray(False), zero, zero)
        history, unit = _kind_of_step(problem.prox, x).first_history(here), first_unit(problem.prox, x).tree
        return fresh_state(
            x, zero + 1, Memory(zero, _tree.zeros_like(here.tree), unit, zero, zero, line, schedule, history)
        )

    def update(self, problem: Problem, state: State) -> State:
        def with_survey(state: State) -> State:
            fixed, x, plan = jax.lax.stop_gradient((problem, state.x, self.plan(state)))
            sampled, no_way = sample_at(fixed, x, plan.effort.unit), 0 * Vector.of(x)
            survey = jax.lax.stop_gradient(survey_of(fixed.prox, *sampled, plan.effort, no_way))
            new = jax.lax.stop_gradient(self.absorb(fixed, state, survey))
            # The survey has no derivative. The gradient and the Newton point get theirs here.
            grad = Vector.of(problem.value_and_grad(state.x)[1]).tree
            query = _sensitivity.newton_point(_sensitivity.system_at(problem, x, survey.point.unit), state.x, new.query)
            memory = new.memory._replace(grad=grad, history=state.memory.history)
            return count(new._replace(x=state.x, query=query, memory=memory), 1, 1)

        state = _loops.as_carry(self.resume(problem, state), lambda: problem.value_and_grad(state.x))
        return self.step(problem, _loops.update_where(self.plan(state).is_due, with_survey, state))

    def step(self, problem: Problem, state: State) -> State:
        kind = _model if has_model(state) else _kind_of_step(problem.prox, state.x)
        return kind.step(problem, count(state, 1, 1))

    def enter(self, problem: Problem, state: State) -> State:
        if not (self.uses_newton and self.initial_step_size is None and _model.pays(problem, state.x)):
            return state
        return _restarted(state, _model.first_model(problem, state.x, _kind_of_step(problem.prox, state.x)))

    def afresh(self, problem: Problem, state: State, value: Array, grad: PyTree) -> State:
        """`state` with this value and gradient of f, and nothing that was learnt from an earlier f but the units."""
        state = state._replace(memory=state.memory._replace(value=value, grad=Vector.of(grad).tree))
        return _restarted(state, _kind_of_step(problem.prox, state.x).first_history(Vector.of(state.x)))

    def resume(self, problem: Problem, state: State) -> State:
        is_old, fresh = isinstance(state.memory, _formats.AutoMemory), self.init(problem, state.x)
        return _formats.upgraded(fresh, state) if is_old else _formats.with_units_of(fresh, state)

    def wrap(self, own: State) -> State:
        return own._replace(step_size=_search.bounded(own.step_size / _step_unit(own)))

    def unwrap(self, state: State) -> State:
        if has_model(state):
            state = _restarted(state, state.memory.history.cheap.first_history(Vector.of(state.x)))
        return state._replace(step_size=state.step_size * _step_unit(state))

    def plan(self, state: State) -> Plan:
        schedule, aim = state.memory.schedule, _aim(state.x)
        is_first, is_due = schedule.interval == 0, (schedule.wait <= 0) | schedule.has_settled
        # A matrix is paid for whether or not a step uses it. A model's first step does.
        takes_newton = (~is_first | (has_few_variables(state.x) and not has_model(state))) & self.uses_newton
        # The steps since the last survey have gone at least this far.
        radius = jnp.maximum(schedule.radius, jnp.sqrt(jnp.maximum(schedule.decrease, 0)))
        effort = Effort(
            unit=Vector(state.memory.unit),
            near=_tree.scalar(jnp.where(schedule.has_settled, jnp.inf, _AIM_IN_ROUNDINGS * aim), radius),
            most_products=most_products(state),
            forcing=jnp.where(is_first, FIRST_FORCING, schedule.forcing),
            radius=jnp.where(is_first, jnp.inf, radius),
            products=jnp.where(takes_newton, _FIRST_PRODUCTS + (state.num_grad_evals >> 1), 0),
        )
        return Plan(effort, is_due, schedule.has_settled)

    def absorb(self, problem: Problem, state: State, survey: Survey) -> State:
        memory, old, kind = state.memory, state.memory.schedule, _kind_of_step(problem.prox, state.x)
        point, cost, is_first, zero = survey.point, survey.gradients, old.interval == 0, _tree.scalar(0, state.x)
        eps = _tree.epsilon(zero)
        is_retry = survey.is_saddle & memory.line.leaves_saddle & (old.decrease <= eps * memory.line.length**2)
        share = jnp.where(is_retry, _tree.ratio(_ESCAPE_CUT * memory.line.length, survey.length), 1)
        target, penalty = kind.newton_target(problem.prox, point, survey.newton, share)
        # Where f is concave the model is a poor guide, and is followed only if the steps can go no further.
        is_followed = survey.is_saddle | ((~survey.newton.is_concave | old.has_settled) & self.uses_newton)
        predicted = jnp.where(is_followed, share * share * survey.newton.decrease, 0)
        line_cost = jnp.where(survey.is_saddle, 0, _tree.scalar(cost, zero))
        line = LineSearch(_tree.scalar(predicted > 0, zero), predicted, penalty, share * survey.length, line_cost)

        # Surveys whose Newton steps do not pay take at most a third of the work, and ever less while none is early.
        # One that renews a model always pays.
        longer = jnp.where((old.wait > 0) | has_model(state), 0, old.interval + (old.interval >> 1))
        interval = jnp.clip(jnp.maximum(longer, 2 * cost), _FIRST_WAIT, _LONGEST_WAIT)
        forcing, radius = _tree.where(is_first, (FIRST_FORCING, kind.FIRST_RADIUS), (old.forcing, old.radius))
        aim = zero + _aim(state.x)
        if not survey.is_dense:
            aim = jnp.where(survey.is_thorough & ~is_first, _AIM_CUT * old.aim, aim)
            # So short a Newton step crosses few kinks, and steps that aim below rounding would only add noise to it.
            is_last = survey.newton.is_solved & (survey.length < faint(eps) * point.size) & (aim < eps)
            interval = jnp.where(is_last, _FIRST_WAIT, interval)
        schedule = Schedule(interval, interval, aim, zero, jnp.asarray(False), forcing, radius)
        if has_model(state):
            memory = memory._replace(history=_model.after_survey(memory.history, survey))
        memory = memory._replace(
            value=point.value, grad=point.grad.tree, unit=point.unit.tree, line=line, schedule=schedule
        )
        step_size = kind.step_size_after_survey(state.step_size)
        if self.initial_step_size is not None:
            given = _tree.scalar(self.initial_step_size, zero) / _tree.max_abs(memory.unit) ** 2
            step_size = jnp.where(is_first, given, step_size)
        return count(state._replace(query=target.like(state.x), step_size=step_size, memory=memory), fun=1, grad=cost)


def has_model(state: State) -> bool:
    return isinstance(getattr(state.memory, "history", None), _model.Model)


def _restarted(state: State, history: Any) -> State:
    """`state` with another kind of history. It knows its point, and asks for a survey before it goes on."""
    old, zero = state.memory, jnp.zeros_like(state.step_size)
    memory = old.restarted()._replace(value=old.value, grad=old.grad, unit=old.unit, history=history)
    return state._replace(query=state.x, step_size=zero + 1, age=jnp.zeros_like(state.age), memory=memory)


def _aim(x: PyTree) -> float:
    return max(_AIM, _AIM_IN_ROUNDINGS * float(jnp.finfo(_tree.scalar_dtype(x)).eps))


def _step_unit(state: State) -> Array:
    """What turns a scaled step size into that of the stiffest variable. It is a power of two, so nothing is rounded."""
    if isinstance(state.memory, _formats.AutoMemory):
        return jnp.ones_like(state.step_size)
    (inverse,) = _vector.reduce(maxima=[_vector.apply(lambda unit: 1 / jnp.square(unit), Vector(state.memory.unit))])
    with jax.numpy_dtype_promotion("standard"):  # which `frexp` needs
        return jnp.frexp(inverse)[0] / inverse


def _kind_of_step(term: Term, x: PyTree) -> ModuleType:
    """Only one kind is compiled."""
    are_bounds = term.is_separable and term.is_constraint and not any(map(jnp.iscomplexobj, jax.tree.leaves(x)))
    suits_pairs = isinstance(term, Zero) or (are_bounds and _vector.size(Vector(x)) <= _MOST_BOUNDS)
    return _quasi_newton if suits_pairs else _momentum


def auto(*, initial_step_size: ArrayLike | None = None, newton: bool = True) -> Solver:
    """The default solver, which needs no setting and takes any term.

    It scales each variable by the curvature, and then takes one gradient a step. With few variables beside the data,
    `minimize` steps to the minimiser of a dense model of f. Otherwise the steps are L-BFGS with no term or with bounds,
    and else FISTA with restart. In between it tries truncated Newton steps on the face that the prox has identified,
    and repeats them while they pay. Every accepted step lowers f + h, to within its noise. Its iterates are not those
    of a published method, and may change between releases.

    Args:
        initial_step_size: The first trial, for the variable of least curvature. By default it is 1/curvature.
        newton: Whether to use Newton steps and models. Without them it is slower on ill-conditioned problems.
    """
    return solver_for(Auto(initial_step_size, bool(newton)))
