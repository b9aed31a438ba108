"""Rates in κ, and the experiments that each method is known by."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import agdjax
from agdjax import prox
from tests.methods.support import DIMENSION, planted, states


@jax.jit
def gradients_to_reach(solver, spectrum, accuracy=1e-8):
    """On a diagonal quadratic whose eigenvectors each hold an equal share of the first gap."""
    problem = agdjax.Problem(lambda x: spectrum @ x**2 / 2)
    x0 = jnp.sqrt(2 / (spectrum * spectrum.size))

    def is_short(state):
        return (problem.value(state.x) > accuracy) & (state.num_grad_evals < 2_000_000)

    state = jax.lax.while_loop(is_short, lambda state: solver.update(problem, state), solver.init(problem, x0))
    return state.num_grad_evals


@pytest.mark.parametrize(
    ("make", "power"),
    [
        (lambda mu: agdjax.gradient_descent(1.0), 1.0),
        (lambda mu: agdjax.nesterov(1.0, strong_convexity=mu), 0.5),
        (lambda mu: agdjax.heavy_ball(4 / (1 + mu**0.5) ** 2, ((1 - mu**0.5) / (1 + mu**0.5)) ** 2), 0.5),
        (lambda mu: agdjax.restarted_linear_coupling(1.0, 1.0, strong_convexity=mu), 0.5),
        (lambda mu: agdjax.nesterov(1.0, restart="function"), 0.5),
        (lambda mu: agdjax.fista(restart="gradient"), 0.5),
        (lambda mu: agdjax.ogm(1.0, restart="gradient"), 0.5),
        (lambda mu: agdjax.ogm(1.0, restart="function"), 0.5),
    ],
)
def test_gradient_counts_grow_with_the_right_power_of_kappa(make, power):
    kappas = [1e2, 1e3, 1e4, 1e5]
    counts = [int(gradients_to_reach(make(1 / kappa), np.geomspace(1 / kappa, 1, 20))) for kappa in kappas]
    assert np.polyfit(np.log(kappas), np.log(counts), 1)[0] == pytest.approx(power, abs=0.07), counts


def test_the_quartic_with_slow_backtracking():
    def expected(momentum):
        x, y, s = 1.0, 1.0, 0.05
        for t in itertools.count(1):
            while (y - s * 4 * y**3) ** 4 > y**4 - s * (4 * y**3) ** 2 / 2:
                s *= 0.99
            x, previous = y - s * 4 * y**3, x
            y = x + momentum * (t - 1) / (t + 2) * (x - previous)
            yield x

    problem = agdjax.Problem(lambda x: x**4)
    run = states(agdjax.nesterov(initial_step_size=0.05, backtracking_factor=0.99), problem, 1.0, 10)
    plain = states(agdjax.gradient_descent(0.05), problem, 1.0, 10)
    np.testing.assert_allclose(run.x[1:], list(itertools.islice(expected(1), 10)), rtol=1e-13)
    np.testing.assert_allclose(plain.x[1:], list(itertools.islice(expected(0), 10)), rtol=1e-13)
    assert np.all(run.x[3:] < plain.x[3:]) and run.x[10] ** 4 < plain.x[10] ** 4 / 4


class TestKappa1000:
    def gaps(self, solver):
        case = planted(0, least=1e-3, smoothness=1.0)
        with np.errstate(over="ignore", invalid="ignore"):
            return case.gap(states(solver, case.problem, case.x0).x) / case.gap(case.x0)

    def beta(self, c):
        return 1 - c / 1000**0.5

    def test_the_order_of_the_methods(self):
        rate = (1000**0.5 - 1) / (1000**0.5 + 1)
        solvers = [
            agdjax.conjugate_gradient(),
            agdjax.heavy_ball(4 / (1 + 1000**-0.5) ** 2, rate**2),
            agdjax.nesterov(1.0, self.beta(2)),
            agdjax.gradient_descent(1.0),
        ]
        assert np.all(np.diff([self.gaps(solver)[-1] for solver in solvers]) > 0)

    def test_momentum(self):
        low, best, high = (self.gaps(agdjax.nesterov(1.0, self.beta(c))) for c in (10, 2, 0.5))
        assert best[-1] < min(low[-1], high[-50:].min()) / 10
        assert np.all(np.diff(low[50:]) < 0) and (np.diff(high[50:]) > 0).sum() > 50

    def test_step_size(self):
        beta = self.beta(0.5)
        limit = 2 * (1 + beta) / (1 + 2 * beta)
        for step in (0.1, 0.5, 0.99 * limit):
            assert self.gaps(agdjax.nesterov(step, beta))[-1] < 1e-2
        for step in (1.01 * limit, 1.5):
            assert self.gaps(agdjax.nesterov(step, beta))[-1] > 1e3
        assert self.gaps(agdjax.heavy_ball(1.5, beta))[-1] < 0.05


class TestAdaAgdPlusUntuned:
    @pytest.mark.parametrize("per_coordinate", [False, True])
    def test_smooth(self, per_coordinate):
        solver = agdjax.ada_agd_plus(2.0 if per_coordinate else 2 * DIMENSION**0.5, per_coordinate=per_coordinate)
        for smoothness in (1e-2, 1.0, 1e6):
            case = planted(0, prox.box(-1.0, 1.0), smoothness=smoothness)
            gap = case.gap(states(solver, case.problem, case.x0).x)
            assert gap[-1] < 1e-3 * gap[0]

    def test_least_absolute_deviations_in_a_ball(self):
        rng = np.random.default_rng(0)
        a, b, eye = rng.standard_normal((40, 5)), 3 * rng.standard_normal(40), np.eye(40)
        ball = np.block([np.ones(10), np.zeros(40)])
        rows = np.block([[a, -a, -eye], [-a, a, -eye], [ball]])
        best = optimize.linprog(1 - ball, rows, np.block([b, -b, 0.5])).fun
        problem = agdjax.Problem(lambda x: jnp.abs(a @ x - b).sum(), prox=prox.l1_ball(0.5))
        gap = abs(states(agdjax.ada_agd_plus(1.0), problem, np.zeros(5), 3000).x @ a.T - b).sum(1) - best
        assert -1e-9 < gap[-1] < min(1e-3 * gap[0], gap[30] / 10)

    def test_noisy_gradients(self):
        case, solver = planted(0, prox.l2_ball(2.0)), agdjax.ada_agd_plus(4.0)

        def advance(state, noise):
            noisy = agdjax.Problem(lambda x: case.problem.value_and_grad(x)[0] + noise @ x, prox=case.problem.prox)
            return solver.update(noisy, state), state.x

        noise = np.random.default_rng(0).standard_normal((10_000, DIMENSION))
        gap = case.gap(jax.jit(lambda: jax.lax.scan(advance, solver.init(case.problem, case.x0), noise)[1])())
        assert gap[-1] < min(0.01 * gap[0], gap[100] / 5)
