"""The arguments of an outage with several antennas, checked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hstc_jax import cdi
from hstc_jax._core.arguments import batch_shape, checked_mask, masked_means, real
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import MEAN_SNR, RATE, RELAY_POWER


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


GROUPS_AXES = Groups._make((1, 1, 0, 0))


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
