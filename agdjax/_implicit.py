"""Derivatives of a solution, by the implicit function theorem on x = prox_s(x − s∇f(x))."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from agdjax import _tree
from agdjax._fixed_point import Linear, symmetric_operator
from agdjax._problem import Problem, add_values
from agdjax._pytree import pytree_dataclass, static
from agdjax._staging import hoist
from agdjax._tree import PyTree
from agdjax.prox._term import Zero

LinearSolver = Callable[[Linear, PyTree], Any]


@pytree_dataclass
class _System:
    """The problem, with everything that it depends on as leaves."""

    smooth: Problem
    prox: Callable[[PyTree], PyTree]
    penalty: Callable[[PyTree], Array]
    step_size: Array
    linear_solver: LinearSolver | None = static()

    def gradient(self, x: PyTree) -> PyTree:
        return self.smooth.value_and_grad(x)[1]

    def shifted(self, x: PyTree) -> PyTree:
        return _tree.add_scaled(x, -self.step_size, self.gradient(x))

    def objective(self, x: PyTree) -> Array:
        return add_values(self.smooth._value_and_aux(x)[0], self.penalty(x))


def differentiable_solution(
    problem: Problem, x: PyTree, step_size: Array, linear_solver: LinearSolver | None
) -> tuple[PyTree, Array]:
    """A solution `x` and f + h there, with their derivatives in everything that `problem` holds or closes over."""
    term = problem.prox
    prox, penalty = hoist(lambda v: term.prox(v, step_size), x), hoist(term._penalty, x)
    system = _System(problem._with_term(Zero()), prox, penalty, step_size, linear_solver)
    x = _solution(system, x)
    return x, _optimal_value(system, x)


@jax.custom_jvp
def _solution(system: _System, x: PyTree) -> PyTree:
    return x


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(primals: tuple[_System, PyTree], tangents: tuple[_System, PyTree]) -> tuple[PyTree, PyTree]:
    system, x = primals
    x = _solution(system, x)
    direct = _derivative(lambda system: system.prox(system.shifted(x)), system, tangents[0])
    return x, _solve_linearised(system, x, direct)


@jax.custom_jvp
def _optimal_value(system: _System, x: PyTree) -> Array:
    return system.objective(x)


@functools.partial(_optimal_value.defjvp, symbolic_zeros=True)
def _optimal_value_jvp(primals: tuple[_System, PyTree], tangents: tuple[_System, PyTree]) -> tuple[Array, Array]:
    # The envelope theorem: f + h is stationary along the face, so only the face's own movement counts. That needs no
    # linear solve, and so holds where the solution is not unique.
    system, x = primals
    shifted = system.shifted(x)
    face = _derivative(lambda system: system.prox(shifted), system, tangents[0])
    direct = _derivative(lambda system: system.objective(x), system, tangents[0])
    return _optimal_value(system, x), direct + jax.jvp(system.objective, (x,), (face,))[1]


def _derivative(function: Callable[[_System], PyTree], system: _System, tangent: _System) -> PyTree:
    """A JVP in only the leaves that vary. An explicit zero would cost a pass over the data, and make NaN of an inf."""
    leaves, structure = jax.tree.flatten(system)
    varying = {i: dot for i, dot in enumerate(jax.tree.leaves(tangent)) if not isinstance(dot, SymbolicZero)}

    def restricted(values: dict[int, Array]) -> PyTree:
        return function(structure.unflatten([values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(restricted, ({i: leaves[i] for i in varying},), (varying,))[1]


def _solve_linearised(system: _System, x: PyTree, rhs: PyTree) -> PyTree:
    """Solves (I − P(I − sH))u = rhs, and in reverse mode its transpose, each through the symmetric K."""
    grad, hessian = jax.linearize(system.gradient, x)
    jacobian = jax.linearize(system.prox, _tree.add_scaled(x, -system.step_size, grad))[1]
    operator = symmetric_operator(jacobian, lambda u: _tree.scale(system.step_size, hessian(u)))

    def descend(u: PyTree) -> PyTree:
        return _tree.add_scaled(u, -system.step_size, hessian(u))

    def correction(u: PyTree) -> PyTree:
        return jacobian(_solve_symmetric(operator, jacobian(u), system.linear_solver))

    def solve(_: Linear, b: PyTree) -> PyTree:
        return _tree.add_scaled(b, 1, correction(descend(b)))

    def solve_transpose(_: Linear, b: PyTree) -> PyTree:
        # JAX's transpose of a map on complex numbers is its adjoint between two conjugations.
        b = _tree.conj(b)
        return _tree.conj(_tree.add_scaled(b, 1, descend(correction(b))))

    return jax.lax.custom_linear_solve(lambda u: _tree.sub(u, jacobian(descend(u))), rhs, solve, solve_transpose)


def _solve_symmetric(operator: Linear, rhs: PyTree, linear_solver: LinearSolver | None) -> PyTree:
    """Hands the solver a real system of one dtype with a right side of unit norm. NaN unless it is really solved."""
    dtype, eps, size = _tree.scalar_dtype(rhs), _tree.epsilon(rhs), _tree.norm(rhs)

    def to_real(tree: PyTree) -> PyTree:
        parts = jax.tree.map(lambda leaf: jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf, tree)
        return jax.tree.map(lambda leaf: leaf.astype(dtype), parts)

    def from_real(tree: PyTree) -> PyTree:
        joined = jax.tree.map(lambda leaf, like: jax.lax.complex(*leaf) if jnp.iscomplexobj(like) else leaf, tree, rhs)
        return _tree.cast_like(joined, rhs)

    def matvec(w: PyTree) -> PyTree:
        return to_real(operator(from_real(w)))

    unit = _tree.scale(_tree.ratio(1, size), to_real(rhs))
    if linear_solver is None:
        # Rounding makes CG take many times more steps than there are unknowns on an ill-conditioned system.
        limit = min(1000 + 50 * sum(leaf.size for leaf in jax.tree.leaves(unit)), 100_000)
        solution = jax.scipy.sparse.linalg.cg(matvec, unit, tol=max(1e-11, 8 * eps), maxiter=limit)[0]
    else:
        solution = linear_solver(matvec, unit)
        if jax.tree.structure(solution) != jax.tree.structure(unit):
            raise TypeError("`linear_solver(matvec, b)` must return the solution alone, as in `gmres(matvec, b)[0]`.")
    is_solved = _tree.norm(_tree.sub(matvec(solution), unit)) <= max(eps**0.4, 32 * eps)
    return from_real(_tree.scale(jnp.where(is_solved, size, jnp.nan), solution))
