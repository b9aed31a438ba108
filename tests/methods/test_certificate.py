"""A certificate is never below the true gap, and tends to zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import agdjax
from agdjax import prox
from tests.methods.support import bowl, planted, states

TERMS = [None, prox.l1(0.3), prox.nonnegative(), prox.box(-1.0, 1.0), prox.simplex(), prox.halfspace(np.ones(12), -9.0)]


@jax.jit
def certify(problem, points, known, state=None):
    return jax.vmap(lambda x, state: agdjax.certificate(problem, x, **known, state=state))(points, state)


def approach(case):
    """Feasible points that close in on the solution by a factor of 10¹⁸, and then reach it."""
    shares = np.append(np.geomspace(1, 1e-18, 60), 0)[:, None]
    return (case.solution + shares * (case.x0 - case.solution)).astype(case.x0.dtype)


def knowledge(case, kind):
    return {
        "set": {},
        "convexity": {"strong_convexity": case.strong_convexity},
        "distance": {"distance": case.constants["distance"], "x0": case.x0},
    }[kind]


@pytest.mark.parametrize(
    ("term", "kind"),
    [(term, kind) for term in TERMS[:3] + TERMS[5:] for kind in ("convexity", "distance")]
    + [(term, "set") for term in TERMS[3:5]],
    ids=lambda value: getattr(value, "name", value),
)
def test_is_valid_and_tends_to_zero(term, kind):
    for seed in range(10):
        case = planted(seed, term, least=10.0 ** -(seed % 7), offset=1e12 * (seed % 2))
        points = approach(case)
        bound = np.asarray(certify(case.problem, points, knowledge(case, kind)))
        assert np.all(bound >= case.gap(points)) and np.isfinite(bound).all()
        assert 0 <= bound[-1] < 1e-12


@pytest.mark.parametrize("kind", ["convexity", "distance"])
def test_in_float32(kind):
    for seed in range(10):
        case = planted(seed, prox.l1(0.25), least=1e-4, offset=1e6, dtype=np.float32)
        points = approach(case)
        bound = np.asarray(certify(case.problem, points, knowledge(case, kind)))
        assert bound.dtype == np.float32 and np.all(bound >= case.gap(points))
        assert bound[-1] < 1e-5 * case.gap(case.x0)


def test_is_exact_where_the_lower_model_is():
    case = planted(0, prox.l1(0.3), least=1.0)
    points = approach(case)
    np.testing.assert_allclose(
        certify(case.problem, points, knowledge(case, "convexity")), case.gap(points), atol=1e-13
    )


@pytest.mark.parametrize("kind", ["convexity", "distance"])
def test_scales_with_f_and_ignores_the_units_of_x(kind):
    case = planted(0, prox.l1(0.3))
    points, known = approach(case), knowledge(case, kind)
    expected = certify(case.problem, points, known)[:20]
    for size, unit in [(1e-20, 1.0), (1e20, 1e-10), (1.0, 1e10)]:
        args = case.root * size**0.5 / unit, case.solution * unit, case.tilt * size / unit, np.zeros(()), np.zeros(())
        problem = agdjax.Problem(bowl, args, prox.l1(0.3 * size / unit))
        scaled = {key: value * (size / unit**2 if kind == "convexity" else unit) for key, value in known.items()}
        np.testing.assert_allclose(certify(problem, points * unit, scaled)[:20] / size, expected, rtol=1e-6)


def test_the_running_lower_bound_of_agd_plus():
    step, improvements = 0.25, []
    for seed, offset in [(0, 0.0), (1, 0.0), (2, 1e6), (3, 1e13)]:
        case = planted(seed, prox.l1(0.3), least=0, flatness=3.0, offset=offset)
        solver, known = agdjax.agd_plus(step), knowledge(case, "distance")
        run = states(solver, case.problem, case.x0)
        bound = np.asarray(certify(case.problem, run.x, known, run))
        blind = np.asarray(certify(case.problem, run.x, known, run._replace(num_fun_evals=0 * run.step)))
        assert np.all(case.gap(run.x) <= bound) and np.all(bound <= blind)
        if offset < 1e13:
            assert np.all(bound <= agdjax.guarantee(solver, run.step, distance=known["distance"]))
            improvements.append(blind[-1] / bound[-1])
    assert min(improvements) > 1


def test_is_infinite_where_nothing_can_be_said():
    problem = agdjax.Problem(lambda x: -jnp.sum(jnp.sqrt(2 - x)), prox=prox.nonnegative())
    points = np.array([[1.0], [-1.0], [3.0], [2.0], [np.nan]])
    assert np.isfinite(certify(problem, points, {"strong_convexity": 0.01})).tolist() == [True] + [False] * 4
    for mu in (0.0, -1.0, np.nan):
        assert np.all(certify(problem, points, {"strong_convexity": mu}) == np.inf)


def test_a_complex_pytree_with_a_zero_gradient():
    x = {"z": np.array([3 + 4j]), "empty": np.zeros(0), "none": None}
    problem = agdjax.Problem(lambda x: jnp.sum(abs(x["z"] - (3 + 4j)) ** 2), prox=prox.l1(2.0))
    by_distance, by_convexity = jax.jit(
        lambda: (agdjax.certificate(problem, x, distance=1.0), agdjax.certificate(problem, x, strong_convexity=2.0))
    )()
    assert 1 <= by_distance <= 10.001 and by_convexity == pytest.approx(1)


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({}, "`strong_convexity`.*`distance`.*bounded set"),
        ({"distance": -1.0}, "`distance`"),
        ({"strong_convexity": np.ones(3)}, "`strong_convexity`"),
        ({"distance": 1.0, "x0": np.ones(2)}, "`x0`"),
    ],
)
def test_refusals(known, message):
    with pytest.raises(ValueError, match=message):
        agdjax.certificate(agdjax.Problem(jnp.sum, prox=prox.l1(1.0)), np.ones(3), **known)
