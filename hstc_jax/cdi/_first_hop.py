"""Theorem 2(i): the chance that the relay decodes every user, and its derivatives.

With g the target SINR, B_k = (1 + g)·B_{k−1} + λ_k and x_k = g·B_{k−1}/λ_k, the chance is
exp(−g·B_K) / Π(1 + x_k). Users are on the last axis; `sinr` has the shape of the others.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._arguments import MEAN_SNR
from hstc_jax._blocks import block_size, flatten, map_blocks, unflatten

# Up to this many users, the whole recursion is written out and becomes one pass over memory.
_UNROLLED = 16


def _fold(
    mean_snr: Array, mask: Array | None, sinr: Array, include: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    """g·B_K, and the x_k gathered by `include`. The first is NaN if a mean SNR is bad."""

    def add_user(state: tuple[Array, Array], user: tuple[Array, Any]) -> tuple[Any, None]:
        (load, gathered), (mean, present) = state, user
        rate = jnp.where(MEAN_SNR.holds(mean), 1 / mean, jnp.nan)
        new = load + (sinr * load + rate), include(gathered, sinr * load * mean)
        if present is not None:
            new = jnp.where(present, new[0], load), jnp.where(present, new[1], gathered)
        return new, None

    state = (jnp.zeros_like(sinr), jnp.zeros_like(sinr))
    if mean_snr.shape[-1] > _UNROLLED:
        users = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (mean_snr, mask))
        state, _ = lax.scan(add_user, state, users)
    else:
        for k in range(mean_snr.shape[-1]):
            state, _ = add_user(state, (mean_snr[..., k], None if mask is None else mask[..., k]))
    return sinr * state[0], state[1]


def _slopes_of_block(mean_snr: Array, present: Array, sinr: Array) -> tuple[Array, Array]:
    """The gradient of the log chance, by one recursion up and its adjoint down."""
    present = present.T
    means = jnp.where(present, mean_snr.T, 1)

    def up(load: Array, user: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(user[1], load + (sinr * load + 1 / user[0]), load), load

    def down(state: tuple[Array, Array], user: tuple[Array, ...]) -> tuple[Any, Array]:
        (adjoint, by_sinr), (mean, here, load) = state, user
        damping = 1 / (1 + sinr * load * mean)
        through_load = jnp.where(here, adjoint + mean * damping, 0)
        by_mean = jnp.where(here, adjoint / mean / mean - sinr * load * damping, 0)
        return (adjoint + sinr * through_load, by_sinr - load * through_load), by_mean

    load, loads = lax.scan(up, jnp.zeros_like(means[0] * sinr), (means, present))
    start = (sinr + jnp.zeros_like(load), -load)
    (_, by_sinr), by_mean = lax.scan(down, start, (means, present, loads), reverse=True)
    return by_mean.T, by_sinr


def _log_tangent(mean_snr: Array, mask: Array | None, sinr: Array, tangents: Any) -> Array:
    def on_block(mean_snr: Array, mask: Array | None, sinr: Array) -> tuple[Array, Array]:
        return _slopes_of_block(
            mean_snr, jnp.ones_like(mean_snr, bool) if mask is None else mask, sinr
        )

    batch = sinr.shape
    rows = jax.tree.map(lambda x: flatten(x, batch, x.ndim - len(batch)), (mean_snr, mask, sinr))
    by_mean, by_sinr = unflatten(map_blocks(on_block, block_size(mean_snr.shape[-1]), *rows), batch)
    return (by_mean * tangents[0]).sum(-1) + by_sinr * tangents[2]


@jax.custom_jvp
def log_chance(mean_snr: Array, mask: Array | None, sinr: Array) -> Array:
    exponent, logs = _fold(mean_snr, mask, sinr, lambda logs, x: logs + jnp.log1p(x))
    return -exponent - logs


@log_chance.defjvp
def _log_chance_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return log_chance(*primals), _log_tangent(primals[0], primals[1], primals[2], tangents)


@jax.custom_jvp
def failure_and_success(mean_snr: Array, mask: Array | None, sinr: Array) -> tuple[Array, Array]:
    """Both to full relative accuracy. Π(1 + x_k) − 1 is gathered directly, with no logarithm."""
    largest = jnp.finfo(sinr.dtype).max

    def include(excess: Array, x: Array) -> Array:
        return jnp.minimum(excess + x * (1 + excess), largest / 4)

    exponent, excess = _fold(mean_snr, mask, sinr, include)
    failure = jnp.minimum((excess - jnp.expm1(-exponent)) / (1 + excess), 1)
    return failure, jnp.exp(-exponent) / (1 + excess)


@failure_and_success.defjvp
def _failure_and_success_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    mean_snr, mask, sinr = primals
    failure, success = failure_and_success(mean_snr, mask, sinr)
    # Where success has underflowed the log's slope may overflow, and 0·inf would be NaN.
    gone = success < 8 * jnp.finfo(sinr.dtype).tiny
    slope = _log_tangent(mean_snr, mask, jnp.where(gone, 0, sinr), tangents)
    tangent = jnp.where(gone, 0, success) * slope
    return (failure, success), (-tangent, tangent)


def log_chance_by_user(mean_snr: Array, present: Array, sinr: Array) -> Array:
    """The log chance that each user, and so all before it, is decoded under all who follow."""
    means = jnp.where(present, mean_snr, 1)
    index = lax.broadcasted_iota(jnp.int32, means.shape, means.ndim - 1)
    # Past this the chance is 0 already, and the load must not overflow.
    most = jnp.sqrt(jnp.finfo(sinr.dtype).max)

    def add_user(state: tuple[Array, Array], user: tuple[Array, ...]) -> tuple[Any, Array]:
        (load, logs), (k, mean, here) = state, user
        logs += jnp.where(here, jnp.log1p(jnp.minimum(sinr * load, most) * mean), 0)
        load = jnp.where(here, jnp.minimum(load + (sinr * load + 1 / mean), most), load)
        exponent = jnp.minimum(sinr * load, most)
        later = jnp.where(present & (index > k), jnp.log1p(exponent[..., None] * means), 0)
        return (load, logs), jnp.where(here, -exponent - logs - later.sum(-1), 0)

    users = (jnp.arange(means.shape[-1]), jnp.moveaxis(means, -1, 0), jnp.moveaxis(present, -1, 0))
    _, by_user = lax.scan(add_user, (jnp.zeros_like(sinr), jnp.zeros_like(sinr)), users)
    valid = MEAN_SNR.holds(means).all(-1, keepdims=True)
    return jnp.where(valid, jnp.moveaxis(by_user, 0, -1), jnp.nan)
