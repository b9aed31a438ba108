"""A round of the inner solver, on the augmented Lagrangian."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from agdjax._base import _flat
from agdjax._base._pytree import pytree_dataclass
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._core._result import Status
from agdjax._core._solver import Method, State, count
from agdjax._curvature._survey import has_few_variables
from agdjax._solve._request import Request, make_loop
from agdjax._solve._tolerances import Criteria

# A Newton step may take one in this many of a round's gradients, so that some are left to follow it up.
_NEWTON_SHARE = 4


@pytree_dataclass
class _Round(Method):
    """A method that goes on with its memory on a changed problem, for the gradients from `start` to `end`."""

    method: Method
    start: Array
    end: Array

    @property
    def searches(self) -> bool:
        return self.method.searches

    def is_over(self, state: State) -> Array:
        return state.num_grad_evals >= self.end

    def step(self, problem: Problem, state: State) -> State:
        return self.method.step(problem, state)

    def absorb(self, *arguments: Any, **named: Any) -> State:
        return self.method.absorb(*arguments, **named)

    def plan(self, state: State) -> Any:
        # The first survey replaces the value and the gradient of the last problem. The last needs no Newton step.
        plan, allowed = self.method.plan(state), (self.end - self.start) // _NEWTON_SHARE
        allowed, effort = jnp.where(self.is_over(state), 0, allowed), plan.effort
        effort = effort._replace(
            products=jnp.minimum(effort.products, allowed), most_products=jnp.minimum(effort.most_products, allowed)
        )
        return plan._replace(is_due=plan.is_due | (state.num_grad_evals == self.start), effort=effort)


def run_round(
    problem: Problem,
    method: Method,
    state: State,
    *,
    width: Array,
    tol: Array,
    budget: Array,
    max_steps: Array,
    wanted: Array,
    watch: Any,
) -> tuple[State, Array]:
    """The state after about `budget` gradients, and its status. `width` is a scaled distance for its test."""
    # A dense Hessian would use up a short round before its first step.
    budget += _flat.length(Vector(state.x)) if has_few_variables(state.x) else 0
    method = _Round(method, state.num_grad_evals, state.num_grad_evals + budget)
    request = Request(method, state.x, None, Criteria(tol, None, None), watch)
    loop = make_loop(problem, request, max_steps, Partial(_Round.is_over, method))
    loop = dataclasses.replace(loop, least_width=width)
    solve = loop.begin(state)
    ended = loop.proceed(solve._replace(status=jnp.where(wanted, solve.status, int(Status.STOPPED))))
    return count(ended.state._replace(x=ended.answer.x), ended.values, ended.gradients), ended.status
