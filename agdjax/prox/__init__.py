"""Non-smooth terms: penalties, constraints, and ways to build more."""

from agdjax.prox._boxes import box, linf_ball, nonnegative
from agdjax.prox._elementwise import elastic_net, l1, nonnegative_l1, squared_l2
from agdjax.prox._groups import group_l2, sparse_group
from agdjax.prox._nuclear import nuclear, nuclear_ball
from agdjax.prox._simplex import l1_ball, linf, simplex
from agdjax.prox._term import Term

__all__ = [
    "Term",
    "box",
    "elastic_net",
    "group_l2",
    "l1",
    "l1_ball",
    "linf",
    "linf_ball",
    "nonnegative",
    "nonnegative_l1",
    "nuclear",
    "nuclear_ball",
    "simplex",
    "sparse_group",
    "squared_l2",
]
