"""Newton steps from the state of the rounds, and back to one."""

import jax.numpy as jnp
from jax import Array

from agdjax._base import _tree, _vector
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._solver import count
from agdjax._solve._sums._metric import power
from agdjax._solve._sums._rounds import Outer, Rounds
from agdjax._solve._sums._shapes import matrices_cost
from agdjax._solve._sums._small._sqp import newton_steps


def proceed(rounds: Rounds, outer: Outer, wanted: Array) -> Outer:
    """If they converge, the next round has only to confirm their point, or only to assess it."""
    state, metric, watch = outer.state, rounds.metric, rounds.watch

    def tell(x: PyTree, steps: Array, is_new: Array) -> Array:
        assert watch is not None
        return watch(state.inner._replace(x=x, query=x, step=state.step + steps), is_new)

    units, old = power(metric.steps(metric.softness), 0.5), Vector(state.multipliers)
    most = jnp.where(rounds.is_valid & wanted, rounds.max_steps - (state.step - rounds.first.step), 0)
    found = newton_steps(rounds.problem, rounds.rows, state.x, old, units, most, rounds.abyss(0), watch and tell)
    (stiffness,) = _vector.reduce(maxima=[metric.rows / found.width])
    softness = 1 / jnp.maximum(stiffness, 1 / metric.softness)
    inner = rounds.afresh(found.x, state.step + found.steps, state.inner)
    inner = count(inner, found.trials, found.trials * matrices_cost(state.x, old))
    new = state._replace(x=found.x, step=inner.step, multipliers=found.multipliers.tree, softness=softness)
    # Steps that go astray are taken back. The rounds, whose penalty starts soft, may find another way.
    back = state._replace(step=inner.step, inner=inner._replace(x=state.x, query=state.x))
    new = _tree.where(found.is_astray, back, new._replace(inner=inner))
    after = outer._replace(state=new, is_unconfirmed=found.has_converged, verdict=found.verdict)
    return _tree.where(found.trials > 0, after, outer)
