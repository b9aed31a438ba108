"""Newton steps for a sum of middling size whose rounds crawl, as they do where the rows are nearly dependent.

With N variables and rows, those steps take N³ operations. So they wait until the rounds have stalled or cost as much.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agdjax._base import _flat, _loops, _tree
from agdjax._base._tree import PyTree
from agdjax._base._vector import Vector
from agdjax._core._problem import Problem
from agdjax._core._result import Status
from agdjax._solve._statuses import RUNNING
from agdjax._solve._sums import _shapes, _small
from agdjax._solve._sums._lagrangian import Rows
from agdjax._solve._sums._rounds import Outer, Rounds

# Of variables and rows together. A step then takes seconds, and its matrices a few hundred megabytes.
_LARGEST = 2048
# The gradients that come first, for each entry of the matrix. With a cheap f they take as long as a few steps.
_WAIT = 1 / 64
_UNSOLVED = np.array([RUNNING, Status.STALLED, Status.PRECISION_FLOOR], np.int32)


def applies(problem: Problem, rows: Rows, x: PyTree) -> bool:
    is_middling = _shapes.is_small(problem, rows, x, _LARGEST) and not _shapes.is_small(problem, rows, x)
    return is_middling and not _loops.is_on_mesh((problem, x))


def finish(rounds: Rounds, start: Outer) -> Outer:
    """The rounds to their end, with one try of Newton steps."""
    wait = int(_WAIT * _flat.length(Vector((start.state.x, start.state.multipliers))) ** 2)

    def advance(carry: tuple[Outer, Array]) -> tuple[Outer, Array]:
        outer, has_tried = rounds.advance(carry[0]), carry[1]
        is_slow = (rounds.work(outer.state.inner) - rounds.start_work >= wait) | (outer.status != RUNNING)
        is_due = is_slow & jnp.isin(outer.status, _UNSOLVED) & ~has_tried
        # Each instance of a batch would need matrices of its own. XLA drops this branch there, and their memory.
        tries = _loops.batch_max(is_due) & ~_loops.is_batched(is_due)
        return jax.lax.cond(tries, lambda: _try(rounds, outer), lambda: outer), has_tried | is_due

    return _loops.while_loop(lambda carry: carry[0].status == RUNNING, advance, (start, jnp.asarray(False)))[0]


def _try(rounds: Rounds, old: Outer) -> Outer:
    """Unless the steps converge, only their cost is kept."""
    new = _small.proceed(rounds, old, jnp.asarray(True))
    counts = {name: getattr(new.state.inner, name) for name in ("step", "num_fun_evals", "num_grad_evals")}
    spent = old._replace(state=old.state._replace(step=new.state.step, inner=old.state.inner._replace(**counts)))
    measures = new.measures._replace(record_work=rounds.work(new.state.inner) - rounds.start_work)
    # The rounds have found a width at which they can confirm a point. That of the steps can be far stiffer.
    state = new.state._replace(softness=old.state.softness)
    solved = new._replace(state=state, measures=measures, status=0 * old.status + RUNNING)
    return _tree.where(new.is_unconfirmed, solved, spent)
