"""What `auto` remembers between updates. Users store it, so a change needs a new format."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agdjax._base._tree import PyTree


class Schedule(NamedTuple):
    """When the next survey is due, and how far its Newton step may go."""

    wait: Array  # updates until then
    interval: Array  # what `wait` was last set to; zero before the first survey
    aim: Array  # the relative residual that brings it forward
    decrease: Array  # of f + h since the last one
    has_settled: Array
    forcing: Array
    radius: Array


class LineSearch(NamedTuple):
    """Backtracking from `state.query` towards `state.x`. All but `fraction` and `penalty` describe a Newton step."""

    fraction: Array  # of the way that the next trial goes; zero if no search is under way
    predicted: Array  # the fall in f + h; zero unless `state.query` is a Newton point
    penalty: Array  # a bound on the rise of h over the whole way
    length: Array
    cost: Array  # in gradients; zero for a way down from a saddle, which has no momentum to outdo

    @property
    def leaves_saddle(self) -> Array:
        return (self.cost == 0) & (self.length > 0)

    @property
    def is_newton(self) -> Array:
        return self.predicted > 0


class Memory(NamedTuple):
    value: Array  # f at x
    grad: PyTree  # at x
    unit: PyTree
    noise: Array  # in f, as measured
    mean_gain: Array  # a running mean of the fall in f + h per update
    line: LineSearch
    schedule: Schedule
    history: Any  # that of the kind of step

    def restarted(self) -> "Memory":
        """A memory of the same shapes that knows nothing, and so asks for a survey first."""
        return jax.tree.map(jnp.zeros_like, self)._replace(unit=jax.tree.map(jnp.ones_like, self.unit))
