"""A term in another orthonormal basis."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from agdjax._base import _checks, _loops, _tree
from agdjax._base._pytree import as_pytree, pytree_dataclass
from agdjax._base._tree import PyTree
from agdjax.prox._arithmetic import any_of, as_floats, lift, restore
from agdjax.prox._base import require_function, rounding_allowance, single_step, summary
from agdjax.prox._combinators import Wrapper
from agdjax.prox._term import Term, as_term

Transform = Callable[[PyTree], PyTree]

# The check of a transform runs on one device while tracing, so a large x goes without.
_MAX_CHECKED_SIZE = 2**20


def _back(forward: Transform, inverse: Transform | None, coefficients: PyTree, like: PyTree) -> PyTree:
    if inverse is not None:
        return inverse(coefficients)
    return _tree.conj(jax.linear_transpose(forward, like)(_tree.conj(coefficients))[0])


def _round_trip(forward: Transform, inverse: Transform | None, x: PyTree) -> tuple[PyTree, PyTree]:
    image = forward(x)
    return image, restore(_back(forward, inverse, image, x), x)


def _check_orthonormal(forward: Transform, inverse: Transform | None, x: PyTree) -> None:
    """Tries the transform on one point, since a forgotten `norm="ortho"` would give wrong answers in silence."""
    if sum(map(np.size, jax.tree.leaves(x))) > _MAX_CHECKED_SIZE:
        return
    random = np.random.default_rng(0)
    probe = jax.tree.map(lambda leaf: random.standard_normal(leaf.shape).astype(leaf.dtype), lift(as_floats(x)))
    # No `jit`, which would remember an earlier meaning of these functions.
    with _loops.outside_shard_map(), jax.ensure_compile_time_eval():
        image, returned = _round_trip(forward, inverse, as_floats(probe))
    if _checks.is_traced((image, returned)):
        return
    start, middle, end = (
        np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(tree))])
        for tree in jax.device_get((probe, image, returned))
    )
    slack = 1e-2 * np.linalg.norm(start)
    if middle.size != start.size or not abs(np.linalg.norm(middle) - np.linalg.norm(start)) <= slack:
        raise ValueError(
            "transformed: `forward` must be orthonormal, but it changes the length or the size of x. For an FFT or a "
            'DCT, pass `norm="ortho"`.'
        )
    if end.shape != start.shape or not np.linalg.norm(end - start) <= slack:
        raise ValueError("transformed: `inverse` does not undo `forward`. Leave it out to use the adjoint.")


@pytree_dataclass
class Transformed(Wrapper):
    term: Term
    forward: Transform
    inverse: Transform | None

    def __repr__(self) -> str:
        return f"transformed({self.term!r}, {summary(self.forward)})"

    @property
    def name(self) -> str:
        return "transformed"

    def _conjugated(self, function: Transform, x: PyTree) -> PyTree:
        x = as_floats(x)
        wide = lift(x)
        return restore(_back(self.forward, self.inverse, function(self.forward(wide)), wide), x)

    def value(self, x: PyTree) -> Array:
        x = as_floats(x)
        if self._is_finite_everywhere:
            return self._penalty(x)
        # The transform spreads rounding over all coefficients, so even a bound of zero is met only roughly.
        image = self.forward(lift(x))
        nearest = self.term._project(image)
        is_outside = _tree.norm(_tree.sub(image, nearest)) > rounding_allowance(x) * _tree.norm(image)
        has_nan = any_of(jnp.isnan(leaf) for leaf in jax.tree.leaves(x))
        return jnp.where(has_nan, jnp.nan, jnp.where(is_outside, jnp.inf, self._penalty(x)))

    def prox(self, v: PyTree, step: ArrayLike | PyTree = 1.0) -> PyTree:
        step = single_step(self.name, step)
        _check_orthonormal(self.forward, self.inverse, v)
        return self._conjugated(lambda image: self.term.prox(image, step), v)

    def linear_oracle(self, direction: PyTree) -> PyTree:
        _check_orthonormal(self.forward, self.inverse, direction)
        return self._conjugated(self.term.linear_oracle, direction)

    def _penalty(self, x: PyTree) -> Array:
        x = as_floats(x)
        return _tree.scalar(self.term._penalty(self.forward(lift(x))), x)

    def _project(self, x: PyTree) -> PyTree:
        return x if self._is_finite_everywhere else self._conjugated(self.term._project, x)


def transformed(term: Term, forward: Callable[[Any], Any], inverse: Callable[[Any], Any] | None = None) -> Term:
    """The term h(forward(x)), for an orthonormal (or unitary) linear map `forward`.

    ```python
    import jax.numpy as jnp
    from jax.scipy.fft import dct
    from agdjax import prox

    term = prox.transformed(prox.l1(1.0), lambda x: dct(x, norm="ortho"))
    assert jnp.allclose(term.prox(jnp.ones(4)), 0.5)
    ```

    A real x may have complex coefficients, as with an FFT, if the term treats conjugate coefficients alike.

    Args:
        term: The term on the coefficients.
        forward: The map from x to its coefficients. A new function recompiles; the arrays of a
            `jax.tree_util.Partial` are parameters like any other.
        inverse: The map back. By default it is the adjoint of `forward`, from `jax.linear_transpose`.
    """
    require_function("transformed", "forward", forward)
    if inverse is not None:
        require_function("transformed", "inverse", inverse)
    return Transformed(as_term(term, "term"), as_pytree(forward), None if inverse is None else as_pytree(inverse))
