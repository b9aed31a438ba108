"""What a compiled solve holds in the place of each of the user's functions.

The arguments of a custom prox, a schedule or a `stop` rule are known only once the solve has been traced. A stand-in
notes them, so that a later function can be traced at the same arguments and compared.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from agdjax._cache._fingerprint import Fingerprint
from agdjax._cache._tracing import is_inexact, trace
from agdjax._core._advice import advising

_functions: contextvars.ContextVar[Mapping["StandIn", Callable[..., Any]]] = contextvars.ContextVar("functions")
_is_noting = contextvars.ContextVar("is_noting", default=True)


class Signature(NamedTuple):
    """The arguments of a call, without the values of its arrays."""

    structure: Any
    leaves: tuple[tuple[str, Any], ...]

    @classmethod
    def of(cls, arguments: Any) -> "Signature":
        def describe(leaf: Any) -> tuple[str, Any]:
            if isinstance(leaf, (jax.Array, np.ndarray)):
                return "array", jax.typeof(leaf)
            return ("operator", jax.typeof(np.float32(0))) if callable(leaf) else ("fixed", leaf)

        leaves, structure = jax.tree.flatten(arguments)
        return cls(structure, tuple(map(describe, leaves)))

    @property
    def avals(self) -> list[Any]:
        return [detail for kind, detail in self.leaves if kind != "fixed"]

    def arguments(self, arrays: Iterator[Any]) -> Any:
        def restore(kind: str, detail: Any) -> Any:
            if kind == "operator":
                # A product with an unknown number shows in the trace wherever a `matvec` is applied.
                factor = next(arrays)
                return lambda vector: jax.tree.map(lambda leaf: factor.astype(leaf.dtype) * leaf, vector)
            return next(arrays) if kind == "array" else detail

        return self.structure.unflatten([restore(*leaf) for leaf in self.leaves])


class Orders(NamedTuple):
    """How many derivatives may be taken of a function."""

    by_solve: int
    by_caller: int


class StandIn:
    """Passes each call on to the function of the solve under way, or else to the original. Given `orders`, it notes it.

    The original is for a derivative that JAX takes after the solve has returned.
    """

    def __init__(self, original: Callable[..., Any] | None, name: str, orders: Orders | None) -> None:
        self._original, self.__name__, self._orders = original, name, orders
        self.calls: dict[Signature, Fingerprint | None] = {}

    def __call__(self, bound: Any, *arguments: Any) -> Any:
        function = _functions.get({}).get(self, self._original)
        if function is None:
            raise RuntimeError(f"`{self.__name__}` was called outside the trace of the solve that it was passed to.")
        if self._orders is not None and _is_noting.get():
            self.calls.setdefault(Signature.of((arguments, bound)), None)
        with advising(self.__name__):
            return function(bound, *arguments)

    def is_same(self, found: dict[Signature, Fingerprint]) -> bool:
        """Whether the function under way does at each noted call what was compiled. `found` keeps its fingerprints."""
        for signature, compiled in list(self.calls.items()):
            if compiled is None:
                return False
            # A function that fails here is another one. Tracing the solve with it will report any real fault.
            try:
                if signature not in found:
                    found[signature] = self._fingerprint(signature)
                if not found[signature].matches(compiled):
                    return False
            except Exception:
                return False
        return True

    def settle(self) -> None:
        """Takes the fingerprint of each new call. One that cannot be taken stays `None`, and matches nothing."""
        for signature, compiled in list(self.calls.items()):
            if compiled is None:
                with contextlib.suppress(Exception):
                    self.calls[signature] = self._fingerprint(signature).settle()

    def _fingerprint(self, signature: Signature) -> Fingerprint:
        assert self._orders is not None

        def call(*arrays: Any) -> Any:
            arguments, bound = signature.arguments(iter(arrays))
            return _functions.get()[self](bound, *arguments)

        traced = trace(call, *signature.avals)
        # A function that returns only flags, or nothing, has no derivative for a solve to take.
        by_solve = self._orders.by_solve * any(is_inexact(output.aval) for output in traced.jaxpr.outvars)
        return Fingerprint(traced, traced.constants, by_solve + self._orders.by_caller)


@contextlib.contextmanager
def standing_for(functions: Mapping[StandIn, Callable[..., Any]], *, is_noting: bool) -> Iterator[None]:
    outer = _functions.set({**_functions.get({}), **functions}), _is_noting.set(is_noting)
    try:
        yield
    finally:
        _functions.reset(outer[0])
        _is_noting.reset(outer[1])
