"""The network's weights, fitted to examples by stochastic gradient descent."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from gpusources.backends import network
from training.examples import Examples

STEPS, BATCH = 40000, 192
LEARNING_RATE, WEIGHT_DECAY = 4e-3, 0.03
#: Of the squared errors of a model's ln FWHM and of its offset, beside the cross entropy.
SHAPE_WEIGHTS = np.array([4.0, 12.0, 12.0], np.float32)
REAL_WEIGHT = 3.0  # an example from a real map is drawn so many times as often


def _loss(weights: list[Any], patches: Any, numbers: Any, label: Any, is_model: Any, shape: Any) -> Any:
    """Return the mean loss of a batch."""
    said = network.outputs(jnp, weights, network.DIRECTIONS, patches.astype(jnp.float32), numbers)
    of_label = optax.sigmoid_binary_cross_entropy(said[:, network.LOGIT], label)
    of_shape = (said[:, network.LOG_SIZE :] - shape) ** 2 @ SHAPE_WEIGHTS
    return (of_label + is_model * of_shape).mean()


def fitted_weights(examples: Examples, seed: int, steps: int = STEPS) -> list[np.ndarray]:
    """Return the weights after so many steps."""
    rng = np.random.default_rng(seed)
    optimiser = optax.adamw(optax.cosine_onecycle_schedule(steps, LEARNING_RATE, 0.1), weight_decay=WEIGHT_DECAY)

    @jax.jit
    def step(weights: Any, state: Any, batch: list[np.ndarray]) -> tuple[Any, Any, Any]:
        loss, gradient = jax.value_and_grad(_loss)(weights, *batch)
        updates, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state, loss

    label = np.maximum(examples.is_model, examples.own_chance).astype(np.float32)
    arrays = examples.patches, examples.numbers, label, examples.is_model, examples.shape
    chance = np.where(examples.is_real, REAL_WEIGHT, 1.0)
    weights, losses = network.random_weights(rng), []
    state = optimiser.init(weights)
    for number, rows in enumerate(rng.choice(len(label), (steps, BATCH), p=chance / chance.sum()), 1):
        weights, state, loss = step(weights, state, [values[rows] for values in arrays])
        losses.append(loss)
        if number % max(steps // 8, 1) == 0:
            print(f"Step {number} of {steps}: loss {np.mean(losses):.4f}", flush=True)
            losses = []
    return [np.asarray(weight) for weight in weights]
