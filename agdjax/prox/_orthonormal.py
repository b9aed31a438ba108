"""Applying a transform's inverse, and checking that the transform is orthonormal."""

import collections
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from agdjax._base import _checks, _tree
from agdjax._base._tree import PyTree
from agdjax.prox._arithmetic import as_floats, lift, restore

Transform = Callable[[PyTree], PyTree]

# The check of a transform runs on one device while tracing, so a large x goes without.
_MAX_CHECKED_SIZE = 2**20
# A check compiles, and every prox asks for one. These are hashes of the traces that passed, so they keep nothing alive.
_passed = collections.deque[int](maxlen=128)


def back(forward: Transform, inverse: Transform | None, coefficients: PyTree, like: PyTree) -> PyTree:
    if inverse is not None:
        return inverse(coefficients)
    return _tree.conj(jax.linear_transpose(forward, like)(_tree.conj(coefficients))[0])


def check_orthonormal(forward: Transform, inverse: Transform | None, x: PyTree) -> None:
    """Tries the transform on one point, since a forgotten `norm="ortho"` would give wrong answers in silence."""
    if sum(map(np.size, jax.tree.leaves(x))) > _MAX_CHECKED_SIZE:
        return
    random = np.random.default_rng(0)
    probe = jax.tree.map(lambda leaf: random.standard_normal(leaf.shape).astype(leaf.dtype), lift(as_floats(x)))
    # A fresh function, as JAX would answer for a known one with what it meant before.
    traced = jax.make_jaxpr(lambda x: forward(x) if inverse is None else inverse(forward(x)))(probe)
    constants = list(_constants(traced))
    if _checks.is_traced(constants):
        return
    key = hash((str(traced), inverse is None, *map(_bits, constants)))
    if key not in _passed:
        _try_round_trip(forward, inverse, probe)
        _passed.append(key)


def _constants(traced: Any) -> Iterator[Any]:
    """The arrays that a trace and the traces inside it close over, which its text leaves out."""
    yield from getattr(traced, "consts", ())
    for equation in getattr(traced, "eqns", ()):
        for option in equation.params.values():
            for part in option if isinstance(option, tuple) else (option,):
                yield from _constants(part)


def _bits(array: Any) -> bytes:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    with jax.core.eval_context():
        return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _try_round_trip(forward: Transform, inverse: Transform | None, probe: PyTree) -> None:
    def round_trip(x: PyTree) -> tuple[PyTree, PyTree]:
        image = forward(x)
        return image, restore(back(forward, inverse, image, x), x)

    # Compiled ahead of time, it runs at once even inside a trace.
    image, returned = jax.jit(round_trip).lower(probe).compile()(probe)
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
