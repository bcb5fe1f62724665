"""The optimum for several antennas, from every feasible set."""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import Values, has_concrete_nan, static_count
from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.blocks import block_size
from hstc_jax._core.domains import MAX_ENUMERATED, MAX_SETS
from hstc_jax._core.slots import REQUEST_NDIM, Request
from hstc_jax.csi import Schedule
from hstc_jax.mimo._sets import checked_request, largest_set, scheduled

_USER_BITS = 32 - MAX_ENUMERATED
_NO_SET = np.uint32(2**32 - 1)


def exhaustive(
    h: Values,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
    max_sets: int = MAX_SETS,
) -> Schedule:
    """Find the most users, and then the highest sum rate, by trying every feasible set.

    The relay uses MMSE-SIC. Subsets of a feasible set are feasible, so only feasible sets are
    extended. It takes up to 27 users.

    Args:
        h: (..., N, L) complex channels of N users to L antennas, scaled so that a row's squared
            length is its user's SNR. A row of zeros marks an absent user.
        rate: (...) each user's target rate, in bit/s/Hz.
        relay_snr: (...) the linear SNR from the relay to the satellite. inf sets no limit.
        num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done. None
            serves as many as possible.
        max_sets: the most sets of one size to hold, a plain int. The default holds all of them for
            N ≤ 16. Time and memory grow with it.

    Returns:
        A `csi.Schedule`.

    Raises:
        ValueError: if a draw needs more than `max_sets`. Under `jit`, its sum rate is NaN.

    Example:
        >>> from hstc_jax import mimo
        >>> print(mimo.exhaustive([[3, 0], [0, 2j], [0.5, 0.5]], rate=2.0).mask)
        [ True  True False]
    """
    parts, request = checked_request(h, rate, relay_snr, num_scheduled)
    users = parts.shape[-3]
    if users > MAX_ENUMERATED:
        raise ValueError(
            f"exhaustive takes {MAX_ENUMERATED} users at most, not {users:,}; use mimo.schedule"
        )
    width = min(static_count("max_sets", max_sets), math.comb(users, users // 2))
    if users * parts.shape[-2] * width >= 2**31:
        raise ValueError(f"max_sets = {width:,} is too many to index with these users and antennas")
    found = enumerate_sets(parts, request, width)
    if has_concrete_nan(found.sum_rate):
        raise ValueError(
            f"a draw has more than max_sets = {width:,} feasible sets of one size; raise that, or "
            "use mimo.schedule"
        )
    return found


@batched_jit(core_ndim=(3, REQUEST_NDIM, STATIC))
def enumerate_sets(parts: Array, request: Request, width: int) -> Schedule:
    users, antennas = parts.shape[-3:-1]
    search = functools.partial(
        largest_set,
        tokens=2 ** np.arange(users, dtype=np.uint32),
        width=width,
        keep=jax.vmap(functools.partial(_each_once, width), 1, (1, 1, 0)),
    )
    return scheduled(search, block_size(2 * users * antennas * width), parts, request)


def _each_once(width: int, nats: Array, codes: Array) -> tuple[Array, Array, Array]:
    """The sets by rising code. A word holds a set and its newcomer, as one array sorts fastest."""
    nats, codes = nats.reshape(-1, width), codes.reshape(-1, width)
    user = lax.broadcasted_iota(jnp.uint32, codes.shape, 0)
    words = jnp.where(nats < jnp.inf, codes << _USER_BITS | user, _NO_SET)
    words = jnp.sort(words.ravel(), stable=False)
    sets = words >> _USER_BITS
    new = (words != _NO_SET) & jnp.append(True, sets[1:] != sets[:-1])
    words = jnp.sort(jnp.where(new, words, _NO_SET), stable=False)[:width]

    alive = words != _NO_SET
    newcomer = jnp.where(alive, words % 2**_USER_BITS, 0)
    parents = jnp.where((nats < jnp.inf).any(0), codes[0] - 1, 0)
    parent = jnp.searchsorted(lax.cummax(parents), (words >> _USER_BITS) - (1 << newcomer))
    index = newcomer.astype(jnp.int32) * width + jnp.where(alive, parent, 0).astype(jnp.int32)
    return index, alive, new.sum(dtype=jnp.int32) > width
