"""The arguments of an outage with several antennas, and the exact one under zero forcing."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from hstc_jax import cdi
from hstc_jax._core.arguments import (
    Values,
    batch_shape,
    checked_mask,
    float_dtype,
    is_traced,
    masked_means,
    real,
    whole,
)
from hstc_jax._core.batched import batched_jit
from hstc_jax._core.distributions import FadingLike, refuse_inaccurate
from hstc_jax._core.domains import MEAN_SNR, RATE, RELAY_POWER
from hstc_jax._core.elementary import divide, expm1
from hstc_jax._core.shannon import required_snr, sum_after
from hstc_jax.channel import Nakagami
from hstc_jax.mimo._sinr import refuse_too_many


class Groups(NamedTuple):
    """The scheduled users in decoding order, and the outage of the `second_hop`."""

    mean_snr: Array
    mask: Array
    rate: Array
    second_hop: Array

    @property
    def valid(self) -> Array:
        """For groups that are `spread`."""
        return MEAN_SNR.holds(self.means).all(-1) & RATE.holds(self.rate)

    @property
    def means(self) -> Array:
        return jnp.where(self.mask, self.mean_snr, 1)

    def batch(self, **more: Array) -> tuple[int, ...]:
        shapes = {name: x.shape for name, x in more.items()}
        link = self.second_hop.shape
        return batch_shape(
            mean_snr=self.mean_snr.shape[:-1], rate=self.rate.shape, link=link, **shapes
        )

    def spread(self, batch: tuple[int, ...]) -> "Groups":
        shapes = (batch + self.mask.shape[-1:],) * 2 + (batch,) * 2
        return Groups(*map(jnp.broadcast_to, self, shapes))


GROUPS_NDIM = Groups._make((1, 1, 0, 0))


def checked_groups(mean_snr: Any, rate: Any, mask: Any, fading: Any, relay_power: Any) -> Groups:
    dtype = float_dtype(mean_snr, rate, relay_power, *jax.tree.leaves(fading))
    means, mask = masked_means(mean_snr, mask, dtype)
    rate, second = real("rate", rate, dtype, RATE), jnp.zeros((), dtype)
    if (fading is None) != (relay_power is None):
        raise ValueError("give fading and relay_power together, or neither for a perfect link")
    if fading is not None:
        count = means.shape[-1] if mask is None else mask.sum(-1, dtype=jnp.int32)
        power = real("relay_power", relay_power, dtype, RELAY_POWER)
        second = cdi.second_hop_outage(fading, power, rate, count)
    everyone = checked_mask("mask", None, means.shape, "mean_snr")
    return Groups(means, everyone if mask is None else mask, rate, second)


def zero_forcing_outage(
    mean_snr: Values,
    rate: Values,
    antennas: Values,
    fading: FadingLike | None = None,
    relay_power: Values | None = None,
    *,
    mask: Values | None = None,
) -> Float[Array, "*batch"]:
    """Compute the exact probability that either hop fails under zero forcing with SIC.

    The users have Rayleigh fading, and the antennas are independent. The k-th user's SINR then has
    a gamma distribution of shape L − K + k and scale `mean_snr`, independent of the others.
    MMSE-SIC never fails where this succeeds, so this bounds its outage from above.

    Args:
        mean_snr: (..., K) each user's linear mean SNR at one antenna, in decoding order.
        rate: (...) each user's target rate, in bit/s/Hz.
        antennas: (...) the number L of the relay's antennas, which is K or more.
        fading: the satellite link's fading distribution, or None for a link that never fails.
        relay_power: (...) P2, the satellite link's linear SNR at a fading gain of 1.
        mask: (..., K) false for users who are absent.

    Returns:
        (...) the probability.

    Example:
        >>> from hstc_jax import mimo
        >>> print(mimo.zero_forcing_outage([100.0, 10.0], 1.0, antennas=[2, 3]).round(4))
        [0.0146 0.0002]
    """
    groups = checked_groups(mean_snr, rate, mask, fading, relay_power)
    with jax.ensure_compile_time_eval():
        count = whole("antennas", antennas, 1)
        groups.batch(antennas=count)
        if not is_traced(groups.mask, count):
            refuse_too_many(groups.mask.sum(-1, dtype=jnp.int32), count)
    return refuse_inaccurate(_outage(groups, count))


@batched_jit(core_ndim=(GROUPS_NDIM, 0))
def _outage(groups: Groups, antennas: Array) -> Array:
    groups = groups.spread(groups.batch(antennas=antennas))
    antennas = jnp.broadcast_to(antennas, groups.rate.shape).astype(groups.rate.dtype)
    targets = groups.rate[..., None]
    first = 0 - expm1(
        log_probabilities(groups.means, targets, groups.mask, antennas[..., None]).sum(-1)
    )
    valid = groups.valid & (antennas >= jnp.maximum(groups.mask.sum(-1, antennas.dtype), 1))
    return jnp.where(valid, first + (1 - first) * groups.second_hop, jnp.nan)


def log_probabilities(
    mean_snr: Array, targets: Array, present: Array, antennas: Array | int
) -> Array:
    """That each user meets its target, once the later ones are nulled. All have the same rank."""
    order = antennas - sum_after(present.astype(mean_snr.dtype))
    needed, shape = divide(required_snr(targets), mean_snr), jnp.maximum(order, 1)
    found = Nakagami(shape, shape).cdf_and_log_sf(needed)[1]
    return jnp.where(present, jnp.where((order < 1) & (targets > 0), -jnp.inf, found), 0)
