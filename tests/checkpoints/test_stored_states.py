"""States that a release has stored open whole, and resume where they left off."""

import jax
import numpy as np
import pytest

import agdjax
from tests.checkpoints import cases

RUNS = cases.runs()


@pytest.mark.parametrize("name", RUNS)
def test_format_1_resumes(name):
    (first, step, iterate), stored = RUNS[name], np.load(cases.FOLDER / "format_1.npz")
    template = jax.eval_shape(first)
    expected = cases.named_leaves(name, template)
    assert list(expected) == [key for key in stored if key.startswith(f"{name}:")]
    assert all((stored[key].shape, stored[key].dtype) == (leaf.shape, leaf.dtype) for key, leaf in expected.items())

    checkpoint = jax.tree.unflatten(jax.tree.structure(template), [stored[key] for key in expected])
    if name == "solver.auto":
        # Its iterates are no promise, so only its destination is checked: the lasso's optimality condition.
        result = agdjax.minimize(cases.loss, state=checkpoint, prox=cases.L1)
        assert result.success and result.steps > checkpoint.step
        np.testing.assert_allclose(jax.grad(cases.loss)(result.x), -0.01 * np.sign(result.x), rtol=1e-6)
    else:
        resumed = jax.jit(lambda checkpoint: iterate(cases.repeat(step, checkpoint, cases.AFTER)))(checkpoint)
        np.testing.assert_allclose(resumed, stored[f"{name} resumed"], rtol=1e-9, atol=1e-12)
