"""The linearised fixed-point equation x = prox_s(x − s∇f(x)), behind Newton steps, stopping and derivatives.

With P the Jacobian of the prox and H the Hessian of f, its matrix I − P(I − sH) is not symmetric. But every system in it
reduces to one in K = P(I − P) + sPHP, which is symmetric, and positive semidefinite for a convex problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agdjax import _fused, _tree
from agdjax._hessian import gradient_and_hessian_at
from agdjax._problem import Problem
from agdjax._tree import PyTree

Linear = Callable[[PyTree], PyTree]


def symmetric_operator(prox_jacobian: Linear, scaled_hessian: Linear) -> Linear:
    """K, from P and sH."""

    def apply(w: PyTree) -> PyTree:
        u = prox_jacobian(w)
        # w − Pw first: it is exactly zero on a sparse support, where sH may be far below rounding.
        return prox_jacobian(_tree.add_scaled(_tree.sub(w, u), 1, scaled_hessian(u)))

    return apply


def entangle(tree: PyTree) -> PyTree:
    """`tree`, with each leaf depending on all. `custom_linear_solve` cannot take a right side that is partly constant."""
    zero = 0 * _tree.total((jnp.sum(_tree.widen(leaf).real) for leaf in jax.tree.leaves(tree)), tree)
    return jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), tree)


_entangle_tangents = jax.custom_jvp(lambda tree: tree)
_entangle_tangents.defjvp(lambda trees, tangents: (_entangle_tangents(*trees), entangle(*tangents)))


class NewtonStep(NamedTuple):
    base: PyTree  # prox_s(x − s∇f(x))
    pull: PyTree  # s times a subgradient of h at `base`
    move: PyTree  # from `base` towards the minimiser of the quadratic model on its face
    products: Array  # Hessian-vector products used
    is_cut_short: Array  # by the radius


def newton_step(
    problem: Problem,
    x: PyTree,
    grad: PyTree,
    step_size: Array,
    *,
    radius: Array,
    max_products: Array,
    relative: Array | float = 0.0,
    absolute: Array | float = 0.0,
) -> NewtonStep:
    """A truncated semismooth Newton step. The tolerances bound the remaining prox-gradient step, in the units of x."""
    shifted = _tree.add_scaled(x, -step_size, grad)
    base, jacobian = jax.linearize(lambda v: problem.prox.prox(v, step_size), shifted)
    pull = _tree.sub(shifted, base)
    base_grad, hessian = gradient_and_hessian_at(problem, base)
    root = jnp.sqrt(step_size)  # on either side of H, whose entries alone may be out of range

    def scaled_hessian(u: PyTree) -> PyTree:
        # f may have infinite curvature on a bound, which meets a zero of u there.
        product = _tree.scale(root, hessian(_tree.scale(root, u)))
        return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), 0, leaf), product)

    operator = symmetric_operator(jacobian, scaled_hessian)
    rhs = jacobian(_tree.combine((-1, pull), (-step_size, base_grad)))

    def solve(_: Linear, b: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        # A tangent or cotangent, whose mark is zero, has units of its own. It is solved for in full, or left out.
        is_step, accuracy = b[1][0] > 0, _tree.epsilon(x) ** 0.5
        limit = min(100 + 10 * sum(leaf.size for leaf in jax.tree.leaves(x)), 10_000)
        bounds = _tree.where(is_step, (radius, max_products, relative, absolute), (jnp.inf, limit, accuracy, 0.0))
        w, report = _truncated_cg(operator, b[0], *bounds)
        is_wild = ~is_step & ~(_fused.norms(w)[0] * accuracy <= _fused.norms(b[0])[0])
        return _tree.where(is_wild, _tree.zeros_like(w), w), jnp.stack(report)

    # Reverse mode cannot enter the loop. Declared as a linear solve, the step is differentiated as if it were exact.
    # The report returns in the place of the mark: `has_aux` would batch it under every `vmap`, which breaks `jacfwd`.
    marked = _entangle_tangents((rhs, jnp.ones(2, _tree.scalar_dtype(x))))
    w, (products, is_cut_short) = jax.lax.custom_linear_solve(
        lambda pair: (operator(pair[0]), pair[1]), marked, solve, symmetric=True
    )
    return NewtonStep(base, pull, jacobian(w), products.astype(jnp.int32), is_cut_short > 0)


class _Cg(NamedTuple):
    solution: PyTree
    residual: PyTree
    direction: PyTree
    residual_square: Array
    # ‖solution‖², ⟨solution, direction⟩ and ‖direction‖² follow scalar recurrences, which saves three passes.
    solution_square: Array
    overlap: Array
    direction_square: Array
    products: Array
    is_cut_short: Array


def _truncated_cg(
    operator: Linear, rhs: PyTree, radius: Array, max_products: Array, relative: Array | float, absolute: Array | float
) -> tuple[PyTree, tuple[Array, Array]]:
    """Steihaug's conjugate gradients. JAX's own `cg` has no radius, and cannot stop at a direction without curvature."""
    (size,) = _fused.norms(rhs)
    inverse_size = _tree.ratio(1, size)
    unit = _tree.scale(inverse_size, jax.tree.map(_tree.widen, rhs))
    one, zero = jnp.ones_like(size), jnp.zeros_like(size)
    reach_square = jnp.minimum(radius * inverse_size, jnp.finfo(size.dtype).max ** 0.4) ** 2
    target_square = jnp.maximum(relative, absolute * inverse_size) ** 2

    def is_unfinished(cg: _Cg) -> Array:
        return (size > 0) & (cg.residual_square > target_square) & (cg.products < max_products) & ~cg.is_cut_short

    def iterate(cg: _Cg) -> _Cg:
        image = _tree.cast_like(operator(_tree.cast_like(cg.direction, rhs)), unit)
        # Negative curvature counts by its size, so that a saddle is judged like a minimum, and left downhill.
        (curvature,) = _fused.dots((cg.direction, image))
        length = cg.residual_square / jnp.abs(curvature)
        lead = cg.overlap / cg.direction_square
        to_boundary = jnp.sqrt(lead**2 + (reach_square - cg.solution_square) / cg.direction_square) - lead
        is_cut_short = length > to_boundary
        length = jnp.minimum(length, to_boundary)
        residual = _tree.add_scaled(cg.residual, -length, image)
        (residual_square,) = _fused.dots((residual, residual))
        beta = residual_square / cg.residual_square
        return _Cg(
            solution=_tree.add_scaled(cg.solution, length, cg.direction),
            residual=residual,
            direction=_tree.add_scaled(residual, beta, cg.direction),
            residual_square=jnp.where(curvature > 0, residual_square, 0),
            solution_square=cg.solution_square + length * (2 * cg.overlap + length * cg.direction_square),
            overlap=beta * (cg.overlap + length * cg.direction_square),
            direction_square=residual_square + beta**2 * cg.direction_square,
            products=cg.products + 1,
            is_cut_short=is_cut_short,
        )

    start = _Cg(_tree.zeros_like(unit), unit, unit, one, zero, zero, one, jnp.zeros((), jnp.int32), jnp.asarray(False))
    cg = _fused.while_loop(is_unfinished, iterate, start)
    # As floats, to pass through `custom_linear_solve`.
    report = (cg.products.astype(size.dtype), cg.is_cut_short.astype(size.dtype))
    return _tree.cast_like(_tree.scale(size, cg.solution), rhs), report
