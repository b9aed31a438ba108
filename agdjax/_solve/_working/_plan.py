"""Which of the means for a sparse solution a solve takes, as far as the shapes tell."""

import functools

from agdjax._curvature._survey import has_few_variables
from agdjax._solve._loop import Loop, Solve
from agdjax._solve._working import _block, _rounds
from agdjax._solve._working._choice import held_leaves, layout_of
from agdjax.methods.auto import Auto
from agdjax.methods.auto._method import has_model


def proceed(loop: Loop, solve: Solve) -> Solve:
    """`loop.proceed(solve)`, on working sets and with blocks where they pay."""
    problem, x = loop.problem, solve.state.x
    # A named method keeps its iterates, and a certificate needs the whole gradient at every survey.
    if not isinstance(loop.method, Auto) or loop.criteria.knowledge is not None or has_model(solve.state):
        return loop.proceed(solve)
    layout = layout_of(problem, x)
    cheaply = loop.proceed if layout is None else functools.partial(_rounds.proceed, loop, layout)
    # Elsewhere a block would seldom repay its compilation.
    is_sparse = layout is not None or (has_few_variables(x) and any(held_leaves(problem, x)))
    if is_sparse and loop.method.uses_newton and _block.applies(problem, x):
        return _block.interleaved(loop, solve, cheaply)
    return cheaply(solve, None)
