"""Theorem 2(i): the probability that the relay decodes every user, and its derivatives.

With g the target SINR, B_k = (1 + g)·B_{k−1} + λ_k and x_k = g·B_{k−1}/λ_k, the probability is
exp(−g·B_K) / Π(1 + x_k). Users are on the last axis; `sinr` has the shape of the others.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.blocks import block_size, flatten, map_blocks, unflatten
from hstc_jax._core.domains import MEAN_SNR
from hstc_jax._core.elementary import divide, exp, expm1

# Up to this many users, the whole recursion is written out and becomes one pass over memory.
UNROLLED = 16


def _where(present: Array | None, value: Array, otherwise: Any) -> Array:
    return value if present is None else jnp.where(present, value, otherwise)


def _add_user(sinr: Array, state: Any, mean: Array, present: Array | None) -> Any:
    """The next B and Π(1 + x_k) − 1, which needs no logarithm. A bad mean SNR makes B NaN."""
    load, excess = state
    lam = jnp.where(MEAN_SNR.holds(mean), divide(1, mean), jnp.nan)
    more = jnp.minimum(excess + sinr * load * mean * (1 + excess), jnp.finfo(sinr.dtype).max / 4)
    return _where(present, load + (sinr * load + lam), load), _where(present, more, excess)


def _finished(exponent: Array, excess: Array) -> tuple[Array, Array]:
    failure = jnp.minimum(divide(excess - expm1(-exponent), 1 + excess), 1)
    return failure, divide(exp(-exponent), 1 + excess)


@jax.custom_jvp
def failure_and_success(mean_snr: Array, mask: Array | None, sinr: Array) -> tuple[Array, Array]:
    """Both to full relative accuracy."""
    state = (jnp.zeros_like(sinr), jnp.zeros_like(sinr))
    if mean_snr.shape[-1] > UNROLLED:
        users = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (mean_snr, mask))
        state, _ = lax.scan(lambda s, user: (_add_user(sinr, s, *user), None), state, users)
    else:
        for k in range(mean_snr.shape[-1]):
            state = _add_user(sinr, state, mean_snr[..., k], None if mask is None else mask[..., k])
    return _finished(sinr * state[0], state[1])


def _with_slopes(mean_snr: Array, mask: Array | None, sinr: Array) -> tuple[Any, Array, Array]:
    """For a block of the batch, by one recursion up the users and its adjoint down."""
    present = None if mask is None else mask.T
    means = _where(present, mean_snr.T, 1)

    def up(state: Any, user: Any) -> tuple[Any, Array]:
        return _add_user(sinr, state, *user), state[0]

    def down(state: tuple[Array, Array], user: Any) -> tuple[Any, Array]:
        (adjoint, by_sinr), (mean, here, load) = state, user
        damping = divide(1, 1 + sinr * load * mean)
        through_load = _where(here, adjoint + mean * damping, 0)
        by_mean = _where(here, divide(divide(adjoint, mean), mean) - sinr * load * damping, 0)
        return (adjoint + sinr * through_load, by_sinr - load * through_load), by_mean

    zero = jnp.zeros_like(means[0] * sinr)
    (load, excess), loads = lax.scan(up, (zero, zero), (means, present))
    failure, success = _finished(sinr * load, excess)
    start = (sinr + zero, -load)
    (_, by_sinr), by_mean = lax.scan(down, start, (means, present, loads), reverse=True)
    # Where success has underflowed the log's slope may overflow, and 0·inf would be NaN.
    scale = jnp.where(success < 8 * jnp.finfo(success.dtype).tiny, 0, -success)
    by_mean = jnp.where(scale[None] == 0, 0, by_mean) * scale[None]
    return (failure, success), by_mean.T, jnp.where(scale == 0, 0, by_sinr) * scale


@failure_and_success.defjvp
def _failure_and_success_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    batch, size = primals[2].shape, block_size(primals[0].shape[-1])
    rows = jax.tree.map(lambda x: flatten(x, batch, x.ndim - len(batch)), primals)
    values, by_mean, by_sinr = unflatten(map_blocks(_with_slopes, size, *rows), batch)
    tangent = (by_mean * tangents[0]).sum(-1) + by_sinr * tangents[2]
    return values, (tangent, -tangent)
