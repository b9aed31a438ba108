"""The user's two hooks into a solve: `stop`, which is traced, and `callback`, which runs on the host."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from agdjax._cache import _tracing

_NOT_A_CALLBACK = "`stop` is traced, and returns one boolean. To watch a solve from Python, pass `callback=`."

# The callbacks of the eager solves under way. A solve takes its ticket as an argument, so a new one compiles nothing.
_callbacks: dict[int, Callable[[Any], object]] = {}
_tickets = itertools.count()


def ask(stop: Callable[[Any], Any] | None, state: Any) -> Array:
    if stop is None:
        return jnp.asarray(False)
    try:
        stops = stop(state)
    except Exception as error:
        error.add_note(_NOT_A_CALLBACK)
        raise
    if stops is None:
        raise TypeError(f"minimize: `stop` returned None. {_NOT_A_CALLBACK}")
    if jnp.ndim(stops) != 0:
        raise TypeError(f"`stop` must return one boolean, not an array of shape {jnp.shape(stops)}.")
    return jnp.asarray(stops, bool)


@contextlib.contextmanager
def watching(callback: Callable[[Any], object] | None) -> Iterator[tuple[Partial | None, Callable[[Any], Any]]]:
    """Yields `watch(state, is_new)` for the loop, and what to call on the result before leaving."""
    if callback is None:
        yield None, lambda result: None
    elif not _tracing.is_eager():
        # The caller's compiled code outlives this call, so it must hold the callback itself.
        yield Partial(lambda *arguments: _on_host(lambda _, state: callback(state), np.int32(0), *arguments)), id
    else:
        ticket, errors = next(_tickets) % np.iinfo(np.int32).max, list[BaseException]()

        def noting(state: Any) -> None:
            try:
                callback(state)
            except BaseException as error:
                errors.append(error)
                raise

        _callbacks[ticket] = noting
        try:
            yield Partial(_by_ticket, np.int32(ticket)), jax.block_until_ready
        except Exception:
            if errors:
                raise errors[0] from None
            raise
        finally:
            del _callbacks[ticket]


def _look_up(ticket: Array, state: Any) -> None:
    _callbacks[int(ticket)](state)


def _by_ticket(ticket: Array, state: Any, is_new: Array) -> Array:
    return _on_host(_look_up, ticket, state, is_new)


def _on_host(call: Callable[[Array, Any], object], ticket: Any, state: Any, is_new: Array) -> Array:
    """Zero, once the host has made the call. An `io_callback` cannot be in a loop under `vmap`."""

    def host(ticket: Array, state: Any, is_new: Array) -> np.int32:
        if is_new:
            call(ticket, state)
        return np.int32(0)

    zero = jax.ShapeDtypeStruct((), jnp.int32)
    return jax.pure_callback(host, zero, *jax.lax.stop_gradient((ticket, state, is_new)), vmap_method="sequential")
