"""Parts of the engine by themselves: long reductions, the Newton point on a curved face, and reading f's code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import agdjax
from agdjax import prox
from agdjax._base import _vector
from agdjax._base._vector import Vector
from agdjax._curvature._products import is_quadratic
from agdjax._curvature._survey import Effort, sample_at, survey_of
from agdjax._curvature._units import first_unit
from agdjax.methods.auto._momentum import newton_target


@pytest.mark.parametrize("shape", [(0,), (100,), (1024, 1024), (245, 243), (257, 257), (6, 65537)])
def test_a_long_reduction_in_float32_is_numpys_in_float64(shape):
    leaf = np.random.default_rng(0).random(shape, np.float32)
    total, peak, has_large = _vector.reduce(sums=[Vector(leaf)], maxima=[Vector(leaf), Vector(leaf > 0.9)])
    assert total == pytest.approx(leaf.sum(dtype=float), rel=2e-5)
    assert peak == leaf.max(initial=0) == _vector.reduce(maxima=[Vector(leaf)])[0] and has_large == (leaf.size > 0)


def test_a_solved_newton_step_squares_the_error_on_a_curved_face():
    rng = np.random.default_rng(0)
    matrix, solution = rng.normal(size=(12, 6)), rng.normal(size=6)
    slope = 20 * solution / np.linalg.norm(solution)
    problem = agdjax.Problem(lambda x: jnp.sum((matrix @ (x - solution)) ** 2) / 2 - slope @ x, prox=prox.l2(20.0))

    @jax.jit
    def newton_point(x):
        effort = Effort(first_unit(problem.prox, x), np.inf, 100, 0.0, np.inf, 0)
        survey = survey_of(problem.prox, *sample_at(problem, x, effort.unit), effort, Vector(x))
        return newton_target(problem.prox, survey.point, survey.newton, 1.0)[0].tree

    assert np.abs(newton_point(solution + 1e-5 * rng.normal(size=6)) - solution).max() < 1e-8


def test_a_quadratic_is_known_through_an_inner_jit():
    def squares(operator):
        return agdjax.Problem(lambda x: jnp.sum(operator(x) ** 2))

    assert is_quadratic(squares(lambda x: x - jnp.roll(x, 1)), jnp.ones(5))
    assert not is_quadratic(squares(lambda x: jnp.roll(x, 1) * x), jnp.ones(5))
    assert not is_quadratic(squares(jax.nn.relu), jnp.ones(5))
