"""Channels to several antennas, as real and imaginary parts: draws, beams, SINRs and orders."""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.batched import SHARED, STATIC, batched_jit, by_compiler
from hstc_jax._core.domains import ANTENNA_CORRELATION, LINK_SNR, RATE, SNR
from hstc_jax._core.elementary import amplitude
from hstc_jax._core.orders import repeats
from hstc_jax._core.slots import target_sinr, targets_carried
from hstc_jax._core.streams import complex_normal
from hstc_jax._model.antennas import as_complex, at_antennas, valid_users
from hstc_jax._model.ordering import best_first, mmse_as_first
from hstc_jax._model.receiving import mmse_sinr, zero_forcing_sinr
from hstc_jax._model.whitening import Vectors


@batched_jit(core_ndim=(3, 1))
def users_present(parts: Array, order: Array | None) -> Array:
    return (_in_order(parts, order) != 0).any((-2, -1)).sum(-1, dtype=jnp.int32)


def _in_order(parts: Array, order: Array | None) -> Array:
    if order is None:
        return parts
    batch = jnp.broadcast_shapes(parts.shape[:-3], order.shape[:-1])
    parts = jnp.broadcast_to(parts, batch + parts.shape[-3:])
    order = jnp.broadcast_to(order, batch + order.shape[-1:])[..., None, None]
    taken = jnp.take_along_axis(parts, jnp.maximum(order, 0), -3, fill_value=math.nan)
    return jnp.where(order == -1, 0, jnp.where(order < 0, jnp.nan, taken))


@batched_jit(core_ndim=(3, 1, STATIC))
def sinr_in_order(parts: Array, order: Array | None, nulled: bool) -> Array:
    found = stage_sinr(parts, order, nulled)
    return found if order is None else jnp.where(repeats(order)[..., None], jnp.nan, found)


def stage_sinr(parts: Array, order: Array | None, nulled: bool = False) -> Array:
    parts = _in_order(parts, order)
    valid, vectors = valid_users(parts).all(-1), Vectors.of(parts)
    if nulled:
        valid &= (vectors.power > 0).sum(0) <= parts.shape[-2]
    found = (zero_forcing_sinr if nulled else mmse_sinr)(vectors)
    return jnp.where(valid[..., None], jnp.moveaxis(found, 0, -1), jnp.nan)


def _members(parts: Array, mask: Array) -> Array:
    parts, mask = jnp.broadcast_arrays(lax.stop_gradient(parts), mask[..., None, None])
    return jnp.where(mask, parts, 0)


def _best_first(parts: Array) -> Array:
    vectors = Vectors.of(parts)
    present = (vectors.power > 0) & valid_users(parts).all(-1)[None]
    return jnp.moveaxis(best_first(functools.partial(mmse_as_first, vectors), present), 0, -1)


@batched_jit(core_ndim=(3, 1))
def best_order(parts: Array, mask: Array) -> Array:
    return _best_first(_members(parts, mask))


@batched_jit(core_ndim=(3, 1, 0, 0))
def is_decodable(parts: Array, mask: Array, rate: Array, relay_snr: Array) -> Array:
    parts = _members(parts, mask)
    order = _best_first(parts)
    worst = jnp.where(order >= 0, stage_sinr(parts, order), jnp.inf).min(-1)
    each = worst, (order >= 0).sum(-1).astype(rate.dtype), valid_users(parts).all(-1)
    worst, count, valid, rate, relay_snr = jnp.broadcast_arrays(*each, rate, relay_snr)
    valid &= RATE.holds(rate) & LINK_SNR.holds(relay_snr)
    return valid & (worst >= target_sinr(rate)) & (count <= targets_carried(rate, relay_snr))


@batched_jit(core_ndim=(SHARED, 0, 0, STATIC), spread=by_compiler)
def rayleigh_channels(key: Array, mean: Array, correlation: Array, sizes: tuple[int, int]) -> Array:
    mean, correlation = jnp.broadcast_arrays(mean, correlation)
    (h,) = at_antennas(complex_normal(key, mean.shape + sizes, mean), correlation)
    size = amplitude(mean)
    size = jnp.where(SNR.holds(mean) & ANTENNA_CORRELATION.holds(correlation), size, jnp.nan)
    return jnp.stack([h.real, h.imag], -1) * size[..., None, None]


@batched_jit(core_ndim=(3,))
def best_beam(parts: Array) -> Array:
    (h,) = at_antennas(as_complex(parts), None)
    valid = valid_users(parts).all(-1)[..., None, None]
    return jnp.where(valid, jnp.stack([h.real, h.imag], -1), jnp.nan)
