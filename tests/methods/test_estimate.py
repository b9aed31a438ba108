"""The estimates of L and μ err on the safe side, and not by much."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import agdjax

SIZE = 2000
SPECTRA = {
    "even": np.linspace(1e-2, 1, SIZE),
    "geometric": np.geomspace(1e-3, 1, SIZE),
    "hidden ends": np.concatenate([[0.01], np.linspace(0.02, 0.95, SIZE - 2), [1]]),
    "two values": np.repeat([0.25, 1], SIZE // 2),
    "identity": np.ones(SIZE),
    "singular": np.linspace(0, 1, SIZE),
    "zero": np.zeros(SIZE),
}


def diagonal(x, spectrum):
    return spectrum @ x**2 / 2


@jax.jit
def both(problem, x, key=None):
    return agdjax.estimate_smoothness(problem, x, key=key), agdjax.estimate_strong_convexity(problem, x, key=key)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", SPECTRA)
def test_brackets_the_spectrum(name, dtype):
    for seed, scale in enumerate([1e-20, 1.0, 1e20]):
        spectrum = (scale * SPECTRA[name]).astype(dtype)
        top, bottom = both(agdjax.Problem(diagonal, spectrum), np.zeros(SIZE, dtype), jax.random.key(seed))
        assert top.dtype == bottom.dtype == dtype
        assert spectrum.max() <= float(top) <= 1.021 * spectrum.max()
        assert 0.9 * spectrum.min() <= float(bottom) <= spectrum.min()


def test_an_unresolved_least_eigenvalue_is_not_overstated():
    problem = agdjax.Problem(diagonal, np.geomspace(1e-9, 1, SIZE))
    assert both(problem, np.zeros(SIZE), jax.random.key(0))[1] <= 1e-9


def test_a_small_complex_pytree():
    rng = np.random.default_rng(0)
    a = rng.standard_normal((6, 3, 2)) @ [1, 1j]

    def loss(x):
        residual = a @ x["z"] - 1
        return jnp.sum(residual.real**2 + residual.imag**2) / 2 + 2 * x["b"] ** 2

    spectrum = np.append(np.linalg.svd(a, compute_uv=False) ** 2, 4)
    x = {"z": np.zeros(3, complex), "b": 1.0, "none": None, "empty": np.zeros(0)}
    top, bottom = both(agdjax.Problem(loss), x)
    assert top == pytest.approx(spectrum.max() / 0.98, rel=1e-4) and bottom == pytest.approx(spectrum.min(), rel=1e-9)


@pytest.mark.parametrize("estimate", [agdjax.estimate_smoothness, agdjax.estimate_strong_convexity])
def test_refusals(estimate):
    with pytest.raises(TypeError, match="`problem`"):
        estimate(jnp.sum, np.ones(2))
    for num_steps in (3, 20.0):
        with pytest.raises(ValueError, match="`num_steps`"):
            estimate(agdjax.Problem(jnp.sum), np.ones(2), num_steps=num_steps)
