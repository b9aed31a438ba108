"""Which of the means for a sparse solution a solve takes, as far as the shapes tell."""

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
    if (layout := layout_of(problem, x)) is not None:
        return _rounds.proceed(loop, layout, solve)
    # With many variables and no working set, a block would seldom repay its compilation.
    if has_few_variables(x) and any(held_leaves(problem, x)) and _block.applies(loop, x):
        return _block.proceed(loop, solve)
    return loop.proceed(solve)
