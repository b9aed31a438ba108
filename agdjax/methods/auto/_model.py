"""The step of `auto` for few variables: to the minimiser of h plus a quadratic model of f, with a line search.

The model's matrix is the Hessian of the last survey, updated by BFGS. It is in the survey's units.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base import _flat, _tree, _vector
from agdjax._base._pytree import pytree_dataclass, static
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._core._solver import State
from agdjax._curvature._noise import noise_in
from agdjax._curvature._products import is_quadratic
from agdjax._curvature._survey import Survey, is_dense
from agdjax.methods.auto import _line, _model_descent, _trial
from agdjax.methods.auto._active_set import can_pivot, flat_box, is_smooth, lowest_on_simplex, lowest_point
from agdjax.prox._simplex import Simplex

# Pivoting takes n³ operations in cache. It saves enough gradients to pay once the data has this fraction of n³ entries.
_DATA_PER_CUBE = 1 / 32
# While the residual falls, the steps go on until the next is this much shorter than the aim. They cost less than the
# second survey that an earlier stop would need.
_OVERSHOOT = 30
_ROUNDINGS = 2  # of x, below which a residual cannot fall


@pytree_dataclass
class Model:
    matrix: Array
    is_concave: Array | None  # None if it is always positive
    cheap: ModuleType = static()  # the kind of step that a stored state has in its place


def pays(problem: Problem, x: PyTree) -> bool:
    """Whether minimising a model costs less than the gradients that it saves, as far as the shapes tell."""
    if not is_dense(problem, x):
        return False
    if not can_pivot(problem.prox, x):
        return _model_descent.pays(problem, x)
    # The model of a quadratic is exact, so it is minimised once or twice.
    size = _flat.length(Vector(x))
    return problem._size + size >= _DATA_PER_CUBE * size**3 or is_quadratic(problem, x)


def first_model(problem: Problem, x: PyTree, cheap: ModuleType) -> Model:
    # A quadratic is its own model, and pivoting follows its negative curvature to a kink or a bound.
    box, identity = flat_box(problem.prox, x), np.eye(_flat.length(Vector(x)), dtype=_tree.scalar_dtype(x))
    has_stops = can_pivot(problem.prox, x) and not (box and is_smooth(box))
    return Model(jnp.asarray(identity), jnp.asarray(False) if has_stops and is_quadratic(problem, x) else None, cheap)


def after_survey(old: Model, survey: Survey) -> Model:
    """The Hessian where that is a guide. Elsewhere BFGS starts from a safe gradient step."""
    assert survey.model is not None
    if old.is_concave is not None:
        return Model(survey.model, jnp.logical_not(survey.is_convex), old.cheap)
    return Model(_identity_where(jnp.logical_not(survey.is_convex), survey.model), None, old.cheap)


def _identity_where(condition: Array, matrix: Array) -> Array:
    return jnp.where(condition, np.eye(len(matrix), dtype=matrix.dtype), matrix)


def step(problem: Problem, state: State) -> State:
    memory, term, matrix = state.memory, problem.prox, state.memory.history.matrix
    x, grad, unit, eps = Vector.of(state.x), Vector(memory.grad), Vector(memory.unit), _tree.epsilon(state.x)
    is_new, box = memory.line.fraction == 0, flat_box(term, state.x)
    flat = _flat.flatten(x), _flat.flatten(grad), _flat.spread(unit, x)
    if isinstance(term, Simplex):
        target, penalty = _flat.unflatten(lowest_on_simplex(matrix, *flat, is_new), x), _tree.scalar(0, x)
    elif box is None:
        target, penalty = _model_descent.descend(problem, matrix, x, grad, unit, is_new)
    else:
        end, penalty = lowest_point(box, matrix, *flat, is_new)
        target = _flat.unflatten(end, x)
    query = _vector.where(is_new, target, Vector.of(state.query))
    line = memory.line._replace(penalty=jnp.where(is_new, penalty, memory.line.penalty))
    state = state._replace(query=query.like(state.x), memory=memory._replace(line=line))

    tried = _line.try_point(problem, state, query)
    trial, before = tried.trial, _line.mapping(term, x, grad, unit)
    move, change = _flat.flatten((Vector.of(trial.x) - x) / unit), _flat.flatten(unit * (trial.grad - grad))
    image = (matrix * move[None]).sum(1)
    products = move * image, move * change, _flat.flatten(before) ** 2
    expected, found, residual = _vector.reduce(sums=list(map(Vector, products)))
    matrix = jnp.where(tried.is_accepted, _updated(matrix, (image, expected), (change, found), trial.fraction), matrix)
    # The next step will be to this residual as the last was to its own.
    ahead = _OVERSHOOT**2 * jnp.maximum(_tree.ratio(tried.length, residual), 1)
    is_falling = (trial.residual < residual) & (trial.residual > (_ROUNDINGS * eps) ** 2 * trial.size)
    trial = trial._replace(residual=trial.residual * jnp.where(is_falling, ahead, 1))
    if (is_concave := memory.history.is_concave) is not None:
        # Where nothing has stopped a way down the step fails, and BFGS takes over.
        is_dropped = is_concave & ~tried.is_accepted & ~line.is_newton
        matrix, is_concave = _identity_where(is_dropped, matrix), is_concave & ~is_dropped
        trial = trial._replace(fraction=jnp.where(is_dropped, 0, trial.fraction))
    history = Model(matrix, is_concave, memory.history.cheap)
    state = state._replace(memory=state.memory._replace(history=history, noise=tried.noise))
    # Where f is plainly concave BFGS learns nothing, and curvature below the matrix's rounding it cannot hold. Either
    # way a later step could be far too long, and land on a plateau.
    is_spent = (_line.EXPANSION * jnp.abs(found) > expected) & (found < noise_in(tried.length, eps))
    is_lost = tried.is_accepted & is_spent & (trial.gain > noise_in(jnp.abs(trial.value), eps))
    return _trial.conclude(state, trial, tried.is_accepted, tried.is_on_tail | is_lost, trial.gain > line.predicted)


def _updated(matrix: Array, modelled: tuple[Array, Array], true: tuple[Array, Array], fraction: Array) -> Array:
    """The BFGS update. Each pair is a change of the gradient, and its product with the move."""
    (image, expected), is_whole = modelled, fraction == 1
    # With no curvature to learn the next step along this one is longer, or as long if this one had to be shortened.
    stretch = jnp.where(is_whole, _line.EXPANSION, fraction)
    has_curvature = true[1] > jnp.where(is_whole, 0, expected)
    change, found = _tree.where(has_curvature, true, (image, stretch * expected))
    updated = matrix - image[:, None] * image[None] / expected + change[:, None] * change[None] / found
    return jnp.where((expected > 0) & (found < jnp.inf), updated, matrix)
