"""A permutation-equivariant network, intervals over training seeds, and the command line."""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

Layers = list[tuple[Array, Array]]


def new_network(key: Array, features: int, width: int, outputs: int = 1) -> Layers:
    shapes = [(features, width), (2 * width, width), (width, outputs)]
    keys = jax.random.split(key, len(shapes))
    return [
        (jax.random.normal(key, shape) / shape[0] ** 0.5, jnp.zeros((1, shape[1])))
        for key, shape in zip(keys, shapes, strict=True)
    ]


def apply_network(layers: Layers, features: Array, present: Array) -> Array:
    """Every user passes through the same layers, and meets the others only through a maximum."""
    (w1, b1), (w2, b2), (w3, b3) = layers
    own = jax.nn.relu(features @ w1 + b1)
    pooled = jnp.where(present[:, None], own, 0).max(0, keepdims=True)
    mixed = jax.nn.relu(own @ w2[: len(w3)] + (pooled @ w2[len(w3) :] + b2))
    return mixed @ w3 + b3


def _half_width(values: Any) -> float:
    """Of the 95% interval of their mean."""
    return stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)


def over_seeds(values: Any) -> tuple[float, float]:
    """The mean of (training seeds, test draws), and a half-width that counts both as random."""
    values = np.atleast_2d(np.asarray(values, float))
    by_seed = _half_width(values.mean(1)) if len(values) > 1 else 0
    return values.mean(), np.hypot(by_seed, _half_width(values.mean(0)))


def options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results/studies"))
    parser.add_argument("--quick", action="store_true", help="a few steps, to see that it runs")
    return parser.parse_args()
