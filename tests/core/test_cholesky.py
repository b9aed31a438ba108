"""The factorisation behind dense curvature, beside NumPy's."""

import jax
import numpy as np
import pytest

from agdjax._base._cholesky import inverse_factor


def with_spectrum(values):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(len(values),) * 2))[0]
    return basis * values @ basis.T


@pytest.mark.parametrize("size", [1, 5, 48, 49, 55, 160])
def test_it_inverts_numpys_factor_and_shows_a_matrix_that_has_none(size):
    spectrum = np.logspace(0, -8, size)
    positive, indefinite = with_spectrum(spectrum), with_spectrum(np.append(spectrum[:-1], -1e-8))
    first_is_negative, zero = np.diag(np.append(-1, spectrum[1:])), np.zeros((size, size))
    factors = jax.jit(jax.vmap(inverse_factor))(np.stack([positive, indefinite, first_is_negative, zero]))
    np.testing.assert_allclose(factors[0] @ np.linalg.cholesky(positive), np.eye(size), atol=1e-6)
    assert not np.isfinite(factors[1:, -1, -1]).any()
