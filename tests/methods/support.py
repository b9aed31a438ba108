"""Problems with planted solutions. They share one function and shape, so that tests share compilations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import agdjax

DIMENSION = 12
UPDATES = 300


def bowl(x, root, solution, tilt, flatness, offset):
    """A quadratic if `flatness` is 0; otherwise its curvature falls away from the solution, as Huber's does."""
    squares = (root @ (x - solution)) ** 2
    return jnp.sum(squares / (1 + jnp.sqrt(1 + flatness * squares))) - tilt @ (x - solution) + offset


class Planted(NamedTuple):
    problem: agdjax.Problem
    x0: np.ndarray
    solution: np.ndarray
    root: np.ndarray
    tilt: np.ndarray  # a subgradient of h at the solution
    flatness: float
    smoothness: float
    strong_convexity: float

    def grad(self, x):
        residual = self.root @ (x - self.solution)
        return self.root.T @ (residual / np.sqrt(1 + self.flatness * residual**2)) - self.tilt

    def gap(self, x):
        """φ − φ* at a feasible point or a stack of them, in float64, for any term in these tests."""
        x = np.asarray(x, np.float64)
        squares = ((x - self.solution) @ self.root.T) ** 2
        weight = float(getattr(self.problem.prox, "weight", 0))
        penalty = weight * (abs(x) - abs(self.solution)) - self.tilt * (x - self.solution)
        return (squares / (1 + np.sqrt(1 + self.flatness * squares))).sum(-1) + penalty.sum(-1)

    @property
    def constants(self):
        return {
            "smoothness": self.smoothness,
            "strong_convexity": self.strong_convexity,
            "distance": float(np.linalg.norm(self.x0 - self.solution)),
            "initial_gap": float(self.gap(self.x0)),
        }


_prox = jax.jit(lambda term, v: term.prox(v, 1.0))


def planted(seed, term=None, *, least=0.01, smoothness=4.0, flatness=0.0, offset=0.0, dtype=np.float64):
    """A problem whose curvatures run from `least`·L to L; with `least=0`, it is singular."""
    rng = np.random.default_rng(seed)
    spectrum = smoothness * np.geomspace(least or 1e-4, 1, DIMENSION)
    spectrum[0] = least * smoothness
    root = np.sqrt(spectrum)[:, None] * np.linalg.qr(rng.standard_normal((DIMENSION, DIMENSION)))[0]
    v, x0 = rng.standard_normal((2, DIMENSION))
    solution, x0 = (v, x0) if term is None else (np.asarray(_prox(term, v)), np.asarray(_prox(term, x0)))
    args = tuple(np.asarray(arg, dtype) for arg in (root, solution, v - solution, flatness, offset))
    root, solution, tilt = (arg.astype(np.float64) for arg in args[:3])
    mu = 0.0 if flatness else least * smoothness
    return Planted(agdjax.Problem(bowl, args, term), x0.astype(dtype), solution, root, tilt, flatness, smoothness, mu)


@jax.jit(static_argnames="updates")
def _states(solver, problem, x0, updates):
    def advance(state, _):
        return solver.update(problem, state), state

    return jax.lax.scan(advance, solver.init(problem, x0), length=updates + 1)[1]


def states(solver, problem, x0, updates=UPDATES):
    """The first state and that after each update, stacked as NumPy arrays."""
    # A Python float and a NumPy one would each be compiled for.
    solver = jax.tree.map(lambda leaf: float(leaf) if isinstance(leaf, np.floating) else leaf, solver)
    return jax.tree.map(np.asarray, _states(solver, problem, x0, updates))
