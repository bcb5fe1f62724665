"""The exact outage of Rayleigh users under zero forcing with SIC."""

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.batched import batched_jit
from hstc_jax._core.domains import RATE
from hstc_jax._core.elementary import divide, expm1
from hstc_jax._core.shannon import required_snr, sum_after
from hstc_jax._solvers.outage.hops import second_hop_of
from hstc_jax._solvers.uplink import UPLINK_NDIM, Uplink
from hstc_jax.channel import Nakagami


@batched_jit(core_ndim=(UPLINK_NDIM, 0))
def nulled_outage(uplink: Uplink, antennas: Array) -> Array:
    each = uplink.rate, antennas, uplink.num_present, second_hop_of(uplink)[0], uplink.valid()
    rate, antennas, users, second, valid = jnp.broadcast_arrays(*each)
    uplink = uplink._replace(rate=rate, link=None).spread()
    first = 0 - expm1(log_probabilities(uplink, antennas[..., None].astype(rate.dtype)).sum(-1))
    valid &= RATE.holds(rate) & (antennas >= jnp.maximum(users, 1))
    return jnp.where(valid, first + (1 - first) * second, jnp.nan)


def log_probabilities(uplink: Uplink, antennas: Array | int) -> Array:
    """That each user meets its target, once the later ones are nulled. The uplink is `spread`."""
    present, targets = uplink.present, uplink.targets()
    # Without a mask, XLA would sum a constant over the whole batch as it compiles.
    flags = jnp.ones(uplink.num_users, bool) if uplink.mask is None else present
    order = antennas - jnp.broadcast_to(sum_after(flags.astype(targets.dtype)), targets.shape)
    needed, shape = divide(required_snr(targets), uplink.means), jnp.maximum(order, 1)
    found = Nakagami(shape, shape).cdf_and_log_sf(needed)[1]
    return jnp.where(present, jnp.where((order < 1) & (targets > 0), -jnp.inf, found), 0)
