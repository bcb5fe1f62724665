"""Theorem 2(i): the probability that the relay decodes every user, and its derivatives.

With g the target SINR, B_k = (1 + g)·B_{k−1} + λ_k and x_k = g·B_{k−1}/λ_k, the probability is
exp(−g·B_K) / Π(1 + x_k). Users are on the last axis; `sinr` has the shape of the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.blocks import block_size, flatten, map_blocks, unflatten
from hstc_jax._core.domains import MEAN_SNR
from hstc_jax._core.elementary import divide, exp, expm1, log1p

# Up to this many users, the whole recursion is written out and becomes one pass over memory.
UNROLLED = 16


class _Form(NamedTuple):
    """One way to write the result.

    `include` gathers the x_k. From g·B_K and that, `finish` gives the value, and the slope of its
    first part in the log probability.
    """

    include: Callable[[Array, Array], Array]
    finish: Callable[[Array, Array], tuple[Any, Array]]


def _include_in_product(excess: Array, x: Array) -> Array:
    return jnp.minimum(excess + x * (1 + excess), jnp.finfo(x.dtype).max / 4)


def _finish_product(exponent: Array, excess: Array) -> tuple[Any, Array]:
    failure = jnp.minimum(divide(excess - expm1(-exponent), 1 + excess), 1)
    success = divide(exp(-exponent), 1 + excess)
    return (failure, success), jnp.where(success < 8 * jnp.finfo(excess.dtype).tiny, 0, -success)


_PRODUCT = _Form(_include_in_product, _finish_product)
_LOGS = _Form(lambda logs, x: logs + log1p(x), lambda e, logs: (-e - logs, jnp.ones_like(e)))


def _where(present: Array | None, value: Array, otherwise: Any) -> Array:
    return value if present is None else jnp.where(present, value, otherwise)


def _add_user(form: _Form, sinr: Array, state: Any, mean: Array, present: Array | None) -> Any:
    """The next B and gathered x. A bad mean SNR makes B NaN."""
    load, gathered = state
    lam = jnp.where(MEAN_SNR.holds(mean), divide(1, mean), jnp.nan)
    return (
        _where(present, load + (sinr * load + lam), load),
        _where(present, form.include(gathered, sinr * load * mean), gathered),
    )


def _value(form: _Form, mean_snr: Array, mask: Array | None, sinr: Array) -> Any:
    state = (jnp.zeros_like(sinr), jnp.zeros_like(sinr))
    if mean_snr.shape[-1] > UNROLLED:
        users = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (mean_snr, mask))
        state, _ = lax.scan(lambda s, user: (_add_user(form, sinr, s, *user), None), state, users)
    else:
        for k in range(mean_snr.shape[-1]):
            present = None if mask is None else mask[..., k]
            state = _add_user(form, sinr, state, mean_snr[..., k], present)
    return form.finish(sinr * state[0], state[1])[0]


def _value_and_tangent(form: _Form, primals: Any, tangents: Any) -> tuple[Any, Array]:
    """One recursion up the users and its adjoint down, a block of the batch at a time."""

    def on_block(mean_snr: Array, mask: Array | None, sinr: Array) -> tuple[Any, Array, Array]:
        present = None if mask is None else mask.T
        means = _where(present, mean_snr.T, 1)

        def up(state: Any, user: Any) -> tuple[Any, Array]:
            return _add_user(form, sinr, state, *user), state[0]

        def down(state: tuple[Array, Array], user: Any) -> tuple[Any, Array]:
            (adjoint, by_sinr), (mean, here, load) = state, user
            damping = divide(1, 1 + sinr * load * mean)
            through_load = _where(here, adjoint + mean * damping, 0)
            by_mean = _where(here, divide(divide(adjoint, mean), mean) - sinr * load * damping, 0)
            return (adjoint + sinr * through_load, by_sinr - load * through_load), by_mean

        zero = jnp.zeros_like(means[0] * sinr)
        (load, gathered), loads = lax.scan(up, (zero, zero), (means, present))
        value, scale = form.finish(sinr * load, gathered)
        start = (sinr + zero, -load)
        (_, by_sinr), by_mean = lax.scan(down, start, (means, present, loads), reverse=True)
        # Where success has underflowed the log's slope may overflow, and 0·inf would be NaN.
        by_mean = jnp.where(scale[None] == 0, 0, by_mean) * scale[None]
        return value, by_mean.T, jnp.where(scale == 0, 0, by_sinr) * scale

    batch, size = primals[2].shape, block_size(primals[0].shape[-1])
    rows = jax.tree.map(lambda x: flatten(x, batch, x.ndim - len(batch)), primals)
    value, by_mean, by_sinr = unflatten(map_blocks(on_block, size, *rows), batch)
    return value, (by_mean * tangents[0]).sum(-1) + by_sinr * tangents[2]


@jax.custom_jvp
def log_probability(mean_snr: Array, mask: Array | None, sinr: Array) -> Array:
    return _value(_LOGS, mean_snr, mask, sinr)


@log_probability.defjvp
def _log_probability_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _value_and_tangent(_LOGS, primals, tangents)


@jax.custom_jvp
def failure_and_success(mean_snr: Array, mask: Array | None, sinr: Array) -> tuple[Array, Array]:
    """Both to full relative accuracy. Π(1 + x_k) − 1 is gathered directly, with no logarithm."""
    return _value(_PRODUCT, mean_snr, mask, sinr)


@failure_and_success.defjvp
def _failure_and_success_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    values, tangent = _value_and_tangent(_PRODUCT, primals, tangents)
    return values, (tangent, -tangent)
