"""A permutation-equivariant network, and the studies' command line."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
from jax import Array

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


def options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results/studies"))
    parser.add_argument("--quick", action="store_true", help="a few steps, to see that it runs")
    return parser.parse_args()
