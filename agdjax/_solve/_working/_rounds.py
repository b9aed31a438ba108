"""A solve in rounds, each on a working set. It ends only once the whole gradient shows that no other variable moves."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from agdjax._base import _loops, _tree, _vector
from agdjax._base._vector import Vector
from agdjax._core._result import Status
from agdjax._solve._loop import Loop, Solve
from agdjax._solve._statuses import RUNNING
from agdjax._solve._working import _block, _columns
from agdjax._solve._working._choice import Layout
from agdjax._solve._working._columns import WHOLE, Choice, Parts
from agdjax.methods.auto import Auto

# After this many rounds the best few columns have not been enough, and a set takes all that want to move.
_GREEDY_ROUNDS = 4
# A set that had them all gets this many gradients at least before it is looked at again, which mostly solve it.
_LONG_ROUND = 300


class _Round(NamedTuple):
    solve: Solve
    choice: Choice
    parts: dict[int, Parts]
    number: Array
    pause: Array  # the work at which the set is reviewed
    block_due: Array  # and at which a block is tried


def proceed(loop: Loop, layout: Layout, solve: Solve) -> Solve:
    """`loop.proceed(solve)` on working sets, with blocks if the term allows them."""
    has_blocks = _block.applies(loop, solve.state.x)
    data, none = layout.data(solve.state.x), jnp.zeros((), jnp.int32)
    costs = _columns.costs(layout.product, data[layout.main])

    def one_round(old: _Round) -> _Round:
        # The instances of a batch would each need columns of their own, so they keep all, and share a product.
        is_alone = ~_loops.is_batched(old.solve.status)
        problem, is_free = layout.restricted(loop.problem, old.solve.state.x, old.choice, old.parts)
        part = dataclasses.replace(loop, problem=problem, is_free=Vector(is_free))
        solve = _until(part, old.solve, jnp.where(is_alone, jnp.minimum(old.pause, old.block_due), old.block_due))
        solve, due = _block.interlude(loop, solve, old.block_due) if has_blocks else (solve, old.block_due)
        new, is_new = _review(loop, layout, costs, old._replace(solve=solve, block_due=due), is_alone)
        choice, is_new = jax.tree.map(_loops.batch_max, (new.choice, is_new))
        return new._replace(choice=choice, parts=layout.gathered(data, choice, old.parts, is_new))

    due = jnp.int32(_block.FIRST_WAIT if has_blocks else jnp.iinfo(jnp.int32).max)
    first = _Round(solve, layout.everything(), layout.blanks(data), none, none, due)
    return _loops.while_loop(lambda now: _loops.batch_max(now.solve.is_running), one_round, first).solve


def _until(loop: Loop, solve: Solve, pause: Array) -> Solve:
    """Each survey comes before its steps, so that none is spent on a set that is about to change."""

    def survey_and_step(solve: Solve) -> Solve:
        solve = loop.check(solve, solve.state)
        return solve._replace(state=loop.advance(solve, solve.is_running))

    return _loops.while_loop(lambda now: now.is_running & (now.work(now.state) < pause), survey_and_step, solve)


def _review(loop: Loop, layout: Layout, costs: Array | None, old: _Round, may_change: Array) -> tuple[_Round, Array]:
    """Takes the gradient of the user's own f. If a held variable wants to move, the solve goes on with a new set."""
    solve, has_ended = old.solve, ~old.solve.is_running
    x = _tree.where(solve.status == int(Status.SUCCESS), solve.answer.x, solve.state.x)
    value, grad = loop.problem.value_and_grad(x)
    urges = layout.urges(loop.problem, x, grad)
    choice, is_complete = layout.choose(urges, costs, has_ended | (old.number >= _GREEDY_ROUNDS))
    (is_wrong,) = _vector.reduce(maxima=[Vector((urges > 0) & ~old.choice.is_chosen)])
    changes = may_change & _loops.computed_once(is_wrong | ((choice.rung < old.choice.rung) & ~has_ended))
    choice = _tree.where(changes, choice, old.choice)

    assert isinstance(loop.method, Auto)
    afresh = loop.method.afresh(loop.problem, solve.state._replace(x=x), value, grad)
    solve = solve._replace(
        state=_tree.where(changes | (has_ended & (old.choice.rung < WHOLE)), afresh, solve.state),
        status=jnp.where(changes, RUNNING, solve.status),
        records=_tree.where(changes, solve.records.reopened(), solve.records),
        values=solve.values + 1,
        gradients=solve.gradients + 1,
    )
    # Rounds grow with the work, so that a hard problem has few reviews and restarts.
    work = solve.work(solve.state)
    is_long = (is_complete | ~changes) & (choice.rung < WHOLE)
    length = jnp.where(is_long, jnp.maximum(work, _LONG_ROUND), 1 + (work >> 2))
    return _Round(solve, choice, old.parts, old.number + 1, work + length, old.block_due), changes
