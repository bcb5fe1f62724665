"""The most users, and then the highest sum rate, for a relay with several antennas."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax import csi
from hstc_jax._core.arguments import Values
from hstc_jax._core.blocks import block_size
from hstc_jax._core.kernels import kernel
from hstc_jax._core.slots.request import REQUEST_AXES, Request
from hstc_jax._model.whitening import Vectors
from hstc_jax.mimo._request import checked_request, scheduled
from hstc_jax.mimo._sets import Choice, largest_set, least_set
from hstc_jax.mimo._swaps import improved

BEAM = 8


def schedule(
    h: Values, rate: Values, *, relay_snr: Values = math.inf, num_scheduled: Values | None = None
) -> csi.Schedule:
    r"""Schedule as many users as fit under MMSE-SIC, and then raise their sum rate.

    It grows the eight feasible sets that interfere least, and then swaps members, in O((K +
    32)·K·N·L) a draw. Every schedule is feasible, but K and the sum rate can fall short of
    `exhaustive`'s. With one antenna this is `csi.gius`. Up to the satellite link's capacity, the
    sum rate is

    .. math::
        \log_2 \det\left(I + \sum_k h_k h_k^H\right).

    Args:
        h: (..., N, L) complex channels of N users to L antennas, scaled so that a row's squared
            length is its user's SNR. A row of zeros marks an absent user.
        rate: (...) each user's target rate, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done. None
            serves as many as possible.

    Returns:
        A `csi.Schedule`. For the users' SINRs, give its `order` to `sinr`.

    Example:
        >>> from hstc_jax import mimo
        >>> found = mimo.schedule([[3, 0], [0, 2j], [0.5, 0.5]], rate=2.0)
        >>> print(found.mask, f"{found.sum_rate:.2f}")
        [ True  True False] 5.64
    """
    return search_sets(*checked_request(h, rate, relay_snr, num_scheduled))


@kernel(3, REQUEST_AXES)
def search_sets(parts: Array, request: Request) -> csi.Schedule:
    users, antennas = parts.shape[-3:-1]
    if antennas == 1:
        snr, link = (parts * parts).sum((-2, -1)), request.relay_snr
        return csi.gius(snr, request.rate, relay_snr=link, num_scheduled=request.num_scheduled)
    # On a CPU, the beam should stay in the cache, but not with too few draws to make vectors.
    size = max(block_size(3 * BEAM * users * antennas), min(64, block_size(users * antennas)))
    return scheduled(_search, size, parts, request)


def _search(vectors: Vectors, sinr: Array, most: Array) -> tuple[Choice, Array]:
    # Two sets that shared a code by chance would only count as one.
    tokens = np.random.default_rng(0).integers(2**32, size=vectors.real.shape[1], dtype=np.uint32)
    found, failed = largest_set(vectors, sinr, most, tokens, BEAM, _quietest)
    return improved(vectors, sinr, found), failed


def _quietest(nats: Array, codes: Array) -> tuple[Array, Array, Array]:
    """The different sets with the least sum rates, which leave the most room."""

    def take(nats: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index, value, code = least_set(nats, codes)
        return jnp.where(codes == code, jnp.inf, nats), (index, value < jnp.inf)

    index, alive = lax.scan(take, nats, length=BEAM)[1]
    return index, alive, jnp.zeros_like(alive[0])
