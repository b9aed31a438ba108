"""Train a Flax network on scikit-learn's digits, with a group penalty that drops whole pixels.

Half-way through, the run is saved with orbax. It is then finished twice, from memory and from the checkpoint.
Run `python examples/flax_digits.py`.
"""

import pathlib
import tempfile
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import agdjax

EPOCHS, BATCH_SIZE = 40, 64


class Network(nn.Module):
    @nn.compact
    def __call__(self, images):
        return nn.Dense(10, name="output")(nn.relu(nn.Dense(32, name="hidden")(images)))


class Outcome(NamedTuple):
    accuracy: float
    is_pixel_used: np.ndarray
    uninterrupted: Any
    resumed: Any


model = Network()
# Row i of the first kernel holds every weight that leaves pixel i. The other leaves go free.
weights = {"params": {"hidden": {"kernel": 0.01, "bias": 0.0}, "output": 0.0}}
optimizer = optax.chain(
    optax.clip_by_global_norm(5.0),
    agdjax.optax.nesterov(0.05, momentum=0.9, prox=agdjax.prox.group_l2(weights)),
)


def loss(params, images, labels):
    return optax.softmax_cross_entropy_with_integer_labels(model.apply(params, images), labels).mean()


@jax.jit
def train_step(params, opt_state, images, labels):
    updates, opt_state = optimizer.update(jax.grad(loss)(params, images, labels), opt_state, params)
    return optax.apply_updates(params, updates), opt_state


def train(run, epochs, images, labels):
    params, opt_state = run["params"], run["opt_state"]
    for epoch in epochs:
        # Seeded by the epoch, so that a resumed run sees the same batches.
        order = np.random.default_rng(epoch).permutation(len(labels))
        for batch in order[: len(order) // BATCH_SIZE * BATCH_SIZE].reshape(-1, BATCH_SIZE):
            params, opt_state = train_step(params, opt_state, images[batch], labels[batch])
    return {"params": params, "opt_state": opt_state}


def main():
    images, labels = load_digits(return_X_y=True)
    images, test_images, labels, test_labels = train_test_split(np.float32(images / 16), labels, random_state=0)
    params = jax.jit(model.init)(jax.random.key(0), images[:1])
    fresh = {"params": params, "opt_state": optimizer.init(params)}

    midway = train(fresh, range(EPOCHS // 2), images, labels)
    with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as checkpointer:
        path = pathlib.Path(folder) / "midway"
        checkpointer.save(path, midway)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(path, fresh)
    uninterrupted, resumed = (train(run, range(EPOCHS // 2, EPOCHS), images, labels) for run in (midway, restored))

    # `params` is where the next gradient is wanted. The sparse model is this one.
    solution = agdjax.optax.eval_params(resumed["opt_state"], resumed["params"])
    accuracy = np.mean(np.argmax(jax.jit(model.apply)(solution, test_images), axis=1) == test_labels)
    is_pixel_used = np.asarray(solution["params"]["hidden"]["kernel"]).any(axis=1)
    is_same = jax.tree.all(jax.tree.map(np.array_equal, resumed, uninterrupted))
    print(f"Test accuracy {accuracy:.1%}, from {is_pixel_used.sum()} of the 64 pixels:")
    print("\n".join(" ".join(row) for row in np.where(is_pixel_used, "#", ".").reshape(8, 8)))
    print(f"The resumed run is bit for bit the uninterrupted one: {is_same}")
    return Outcome(float(accuracy), is_pixel_used, uninterrupted, resumed)


if __name__ == "__main__":
    main()
