"""Rayleigh users under a noise u that is itself random: all are decoded with c·E[exp(−s·u)].

`_rayleigh_users` gives c and s. Interferers make u = 1 + I, so they bring their Laplace transform.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.blocks import block_size, flatten, map_blocks, unflatten
from hstc_jax._core.elementary import divide, expm1
from hstc_jax._core.shannon import sum_after, sum_before
from hstc_jax.cdi._closed_forms import harmless_where, needed_sinr
from hstc_jax.cdi._interference import interferers_of, log_laplace
from hstc_jax.cdi._rayleigh_users import eliminated, inverse
from hstc_jax.cdi._uplink import UPLINK_AXES, Uplink
from hstc_jax.channel._gain import Gain
from hstc_jax.sic import Receiver


class Chance(NamedTuple):
    """log c and s, for one batch element. `weights` are y, with Mᵀ·y = 1/`mean` and s = g·y.

    The estimates of the channels hold the share `known` of their power, and the rest is in `noise`.
    """

    log_constant: Array
    slope: Array
    weights: Array
    noise: Array
    known: Array

    @classmethod
    def of(cls, mean: Array, sinr: Array, receiver: Receiver) -> Self:
        noise = 1 + receiver.estimation_error * mean.sum()
        slope, gathered, each = eliminated((mean, sinr), jnp.zeros_like(noise), receiver)
        later, earlier = 1 + receiver.distortion, receiver.residual + receiver.distortion
        weights = inverse(mean) + later * sum_before(each) + earlier * sum_after(each)
        return cls(-gathered, slope, weights, noise, 1 - receiver.estimation_error)

    def log_under(self, interferers: Gain | None, scale: Any = 1, added: Any = 0) -> Array:
        """With the noise and the interferers times `scale`, and then some noise `added`."""
        slope = divide(self.slope, self.known)
        by_noise = self.log_constant - slope * (self.noise * scale + added)
        return by_noise + log_laplace(interferers, slope * scale)


def outage_of_rows(
    outage: Callable[..., Array],
    width: int,
    uplink: Uplink,
    interference: Any,
    each: bool,
    *more: Any,
) -> Array:
    """`outage(mean, sinr, receiver, interferers, *more)` for every batch element, in blocks.

    With `each` it is for each place, where the later users need nothing. It is 1 where no SNRs at
    all can meet the targets. One element holds about `width` numbers.
    """
    zero, batch = jnp.zeros_like(uplink.rate, shape=()), uplink.batch
    if uplink.receiver is None:
        uplink = uplink._replace(receiver=Receiver.tree_unflatten(None, (zero,) * 3))
    uplink, places = uplink.spread(), jnp.arange(uplink.mean_snr.shape[-1], dtype=jnp.int32)

    def one(last: Array, uplink: Uplink, *rest: Any) -> Array:
        def arguments(uplink: Uplink) -> tuple[Array, Array, Any]:
            sinr = jnp.where(places <= last, needed_sinr(uplink), 0)
            return jnp.where(uplink.present, uplink.mean_snr, 0), sinr, uplink.receiver

        chance = Chance.of(*arguments(lax.stop_gradient(uplink)))
        hopeless = ~jnp.isfinite(chance.slope + chance.log_constant)
        hopeless |= (chance.known == 0) & (chance.slope > 0)
        return jnp.where(hopeless, 1, outage(*arguments(harmless_where(hopeless, uplink)), *rest))

    rows = (
        Uplink(
            *(
                jax.tree.map(lambda x, n=n: flatten(x, batch, n), y)
                for y, n in zip(uplink, UPLINK_AXES, strict=True)
            )
        ),
        jax.tree.map(lambda x: flatten(x, batch, 1), interferers_of(interference)),
        *jax.tree.map(lambda x: flatten(x, batch), more),
    )

    def up_to(last: Array) -> Array:
        on_block = jax.checkpoint(jax.vmap(functools.partial(one, last)))
        return unflatten(map_blocks(on_block, block_size(width), *rows), batch)

    if not each:
        return up_to(places[-1])
    return jnp.where(uplink.present, jnp.moveaxis(lax.map(up_to, places), 0, -1), 0)


def interfered_outage(uplink: Uplink, interference: Any, each: bool) -> Array:
    """The first hop's, with a checked `Interference` at the relay."""

    def outage(mean: Array, sinr: Array, receiver: Receiver, interferers: Gain) -> Array:
        return 0 - expm1(Chance.of(mean, sinr, receiver).log_under(interferers))

    return outage_of_rows(outage, 8 * uplink.mean_snr.shape[-1], uplink, interference, each)
