"""Blocks of random fades, for the simulator and the estimator."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.elementary import divide
from hstc_jax._core.streams import unit_exponential


def gains(law: Any, key: Array, shape: tuple[int, ...]) -> Array:
    """Draws of this `shape`, whose last axes are the law's own."""
    return law.sample(key, shape[: len(shape) - len(law.shape)])


def user_snr(law: Any, key: Array, mean_snr: Array, trials: int) -> Array:
    """The users' SNRs, with trials on a first axis. With no `law` they are Rayleigh's."""
    shape = (trials, *mean_snr.shape)
    if law is None:
        return unit_exponential(key, shape, mean_snr) * mean_snr[None]
    return (
        gains(law, key, shape) * divide(mean_snr, jnp.broadcast_to(law.mean, mean_snr.shape))[None]
    )
