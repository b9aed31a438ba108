"""Accelerated first-order and proximal solvers for JAX."""

from agdjax import prox
from agdjax._certificate import certificate
from agdjax._problem import Problem
from agdjax._solver import Solver, State
from agdjax.methods.acg import acg, fista
from agdjax.methods.ada_agd_plus import ada_agd_plus
from agdjax.methods.agd_plus import agd_plus
from agdjax.methods.conjugate_gradient import conjugate_gradient
from agdjax.methods.frank_wolfe import frank_wolfe
from agdjax.methods.gradient_descent import gradient_descent
from agdjax.methods.heavy_ball import heavy_ball
from agdjax.methods.linear_coupling import linear_coupling
from agdjax.methods.nesterov import nesterov
from agdjax.methods.ogm import ogm
from agdjax.methods.restarted_linear_coupling import restarted_linear_coupling

__all__ = [
    "Problem",
    "Solver",
    "State",
    "acg",
    "ada_agd_plus",
    "agd_plus",
    "certificate",
    "conjugate_gradient",
    "fista",
    "frank_wolfe",
    "gradient_descent",
    "heavy_ball",
    "linear_coupling",
    "nesterov",
    "ogm",
    "prox",
    "restarted_linear_coupling",
]
