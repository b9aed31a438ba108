"""Tracing a function, and asking which transformations enclose the caller."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from agdjax._base._tree import PyTree


class Trace(NamedTuple):
    jaxpr: Any
    constants: list[Any]  # the values that the function closes over
    structure: Any  # of its output

    def evaluate(self, constants: list[Any], *arguments: PyTree) -> Any:
        outputs = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, outputs)


def trace(function: Callable[..., Any], *example: PyTree) -> Trace:
    # A fresh function, as JAX would answer for a known one from its cache.
    closed, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*example)
    return Trace(closed.jaxpr, list(closed.consts), jax.tree.structure(shapes))


def is_eager() -> bool:
    """Whether no `jit`, `vmap`, derivative or other transformation encloses the caller."""
    current = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current == core.get_opaque_trace_state()


def is_staged() -> bool:
    """Whether the caller's operations are being recorded for later, as under `jit` or in the body of a `scan`."""
    return isinstance(jax.device_put(0), jax.core.Tracer)


def derivative_order(tree: PyTree) -> int:
    """How many derivatives are being taken through `tree`, by a caller that is not staged."""
    reached = [0]

    def identity(order: int) -> Callable[[PyTree], PyTree]:
        def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
            reached.append(order + 1)
            return identity(order + 1)(*primals), tangents[0]

        function = jax.custom_jvp(lambda leaves: leaves)
        function.defjvp(rule, symbolic_zeros=True)
        return function

    identity(0)([leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer) and is_inexact(leaf)])
    return max(reached)


def is_inexact(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)
