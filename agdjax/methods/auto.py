"""The default solver: restarted FISTA at one gradient a step, with Newton steps for as long as they pay."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from agdjax import _checks, _fused, _search, _tree
from agdjax._lockstep import batch_max
from agdjax._problem import Problem
from agdjax._pytree import pytree_dataclass, static
from agdjax._solver import Method, Solver, State, count, fresh_state, solver_for
from agdjax._tree import PyTree
from agdjax.methods.newton import newton_candidate, T
from agdjax.prox._term import Zero


class AutoMemory(NamedTuple):
    value: Array
    grad: PyTree
    query_grad: PyTree
    theta: Array
    growth: Array
    pace: Array
    wait: Array
    interval: Array
    radius: Array
    max_products: Array


@pytree_dataclass
class Auto(Method):
    initial_step_size: Any
    newton: bool = static()

    @property
    def name(self) -> str:
        return "auto"

    def conditions(self) -> list[_checks.Condition]:
        return _checks.positive("initial_step_size", self.initial_step_size)

    def init(self, problem: Problem, x: PyTree) -> State:
        value, grad = problem.value_and_grad(x)
        if self.initial_step_size is None:
            step_size, evaluations = _search.first_step_size(x, grad, lambda x: problem.value_and_grad(x)[1]), 2
        else:
            step_size, evaluations = _tree.scalar(self.initial_step_size, x), 1
        one, zero = jnp.ones_like(value), jnp.zeros_like(value)
        i = lambda n: jnp.asarray(int(n), jnp.int32)
        w0 = T("WS", 10) if isinstance(problem.prox, Zero) else T("W0", 250)
        memory = AutoMemory(value, grad, grad, one, one, zero, i(w0), i(w0), zero, i(T("P0", 50)))
        return count(fresh_state(x, step_size, memory), evaluations, evaluations)

    def update(self, problem: Problem, state: State) -> State:
        if not self.newton:
            return _momentum_update(problem, state)
        return jax.lax.cond(state.memory.wait <= 0, _newton_update, _momentum_update, problem, state)

    def update_while(self, problem: Problem, state: State, proceeds: Callable[[State], Array]) -> State:
        if not self.newton:
            return super().update_while(problem, state, proceeds)

        def phase(state: State) -> State:
            state = _fused.while_loop(lambda s: proceeds(s) & (s.memory.wait <= 0), lambda s: _newton_update(problem, s), state)
            return _fused.while_loop(lambda s: proceeds(s) & (s.memory.wait > 0), lambda s: _momentum_update(problem, s), state)

        return _fused.while_loop(proceeds, phase, state)


def _momentum_update(problem: Problem, state: State) -> State:
    m, s = state.memory, state.step_size
    y = problem.prox.prox(_tree.add_scaled(state.query, -s, m.query_grad), s)
    value, grad = problem.value_and_grad(y)
    d, move = _tree.sub(y, state.query), _tree.sub(y, state.x)
    mapping = _tree.scale(-1 / s, d)
    allowed, curvature, uphill, model, trapezoid, energy = _fused.dots(
        (_tree.scale(1 / s, d), d), (_tree.sub(grad, m.query_grad), d), (mapping, move), (m.query_grad, move), (_tree.lerp(m.grad, grad, 0.5), move), (_tree.scale(1 / s, y), y))
    smooth = _search.change_in_value(m.value, value, trapezoid, energy, _tree.epsilon(y))
    gain = model - smooth - uphill
    usage = _tree.ratio(curvature, allowed)
    flat = usage <= T("US", 1)
    good = gain >= 1e-4 * allowed
    restart = ~good | ((uphill > 0) & flat)
    longer, growth = _search.lengthen(s, m.growth, usage)
    factor = jnp.where(jnp.isfinite(usage), jnp.clip(T("SH", 0.8) / usage, 0.1, T("SH", 0.8)), 0.25)
    shorter, slow = _search.shorten(s, jnp.where(flat, 0.5, factor))
    shrink = ~flat | (~good & (state.age == 0))
    step_size = jnp.where(shrink, shorter, jnp.where(good, longer, s))
    growth = jnp.where(shrink, slow, growth)
    theta = (1 + jnp.sqrt(1 + 4 * m.theta**2)) / 2
    beta = jnp.where(restart, 0, (m.theta - 1) / theta)
    x, g = _tree.where(good, (y, grad), (state.x, m.grad))
    query, query_grad = _tree.lerp((x, g), (state.x, m.grad), -beta)
    m = m._replace(
        value=jnp.where(good, value, m.value), grad=g, query_grad=query_grad,
        theta=jnp.where(restart, 1, theta), growth=growth,
        pace=jnp.where(good, m.pace + T("EMA", 0.3) * (gain - m.pace), m.pace), wait=m.wait - 1)
    return count(state._replace(x=x, query=query, step=state.step + good, age=jnp.where(restart, 0, state.age + good), step_size=step_size, memory=m), 1, 1)


def _newton_update(problem: Problem, state: State) -> State:
    m, s = state.memory, state.step_size
    radius = jnp.where(m.radius > 0, m.radius, T("R0", 1) * _tree.norm(state.x))
    c, step = newton_candidate(problem, state.x, m.value, m.grad, s, radius, m.max_products)
    cost = step.products + c.trials + 2
    pays = c.gain > T("PAY", 1) * m.pace * cost
    good = c.gain > T("KP", 1) * m.pace * jnp.minimum(cost, state.age)
    full = c.fraction == 1
    length = _tree.norm(step.move)
    radius = jnp.where(full, jnp.maximum(radius * jnp.where(step.is_cut_short, T("RG", 3), 1), 0), jnp.maximum(c.fraction, 0.05) * length * T("RS", 1))
    interval = jnp.where(pays, jnp.maximum(m.interval // int(T("ID", 4)), int(T("W1", 5))), jnp.maximum(m.interval * int(T("IG", 2)), cost * int(T("IC", 2))))
    m = m._replace(radius=radius, interval=interval, wait=interval,
        max_products=jnp.where(full & (step.products >= m.max_products), jnp.minimum(2 * m.max_products, 2000), m.max_products))
    if os.environ.get("DBG"):
        jax.debug.print("w {} prod {} cut {} frac {} gain {:.2e} pace*cost {:.2e} age {} len {:.2e} int {}", state.num_grad_evals, step.products, step.is_cut_short, c.fraction, c.gain, m.pace * cost, state.age, length, interval)
    state = count(state._replace(memory=m), 1 + c.trials, 1 + c.trials + step.products)
    moved = state._replace(x=c.x, query=c.x, step=state.step + 1, age=0 * state.age, memory=m._replace(value=c.value, grad=c.grad, query_grad=c.grad, theta=jnp.ones_like(s), pace=0 * m.pace))
    return _tree.where(good, moved, state)

import os

def auto(*, initial_step_size: ArrayLike | None = None, newton: bool = True) -> Solver:
    return solver_for(Auto(initial_step_size, newton))
