"""Algorithm 2, the lower-bound based user scheduler (LBUS)."""

import math

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import Values
from hstc_jax._core.compiler import cut
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.rows import Rows, row_at
from hstc_jax._core.slots.request import Target, checked
from hstc_jax.csi import _picks as unsorted
from hstc_jax.csi._chain import under_strongest, weakest_chain
from hstc_jax.csi._presorted import Users
from hstc_jax.csi._schedule import Schedule
from hstc_jax.csi._solve import Scheduler, solve


def lbus(
    snr: Users,
    rate: Values,
    *,
    relay_snr: Values = math.inf,
    num_scheduled: Values | None = None,
    margin_db: Values | None = None,
) -> Schedule:
    """The strongest user first, the strongest possible user last, and the weakest in between.

    This is Algorithm 2 with the first user's own target checked. Whether a chain of K grows from
    a given last user is monotone in that user's SNR, so it is found by bisection.
    """
    return solve(_LBUS, checked(snr, rate, relay_snr, num_scheduled, margin_db=margin_db))


def last_user(users: Rows, target: Target) -> Array:
    """The highest SNR from which a chain of K still grows."""
    count = cut(weakest_chain(users, target).length)

    def try_higher(rank: Array, rise: Array) -> tuple[Array, None]:
        grows = weakest_chain(users, target, row_at(users, rank + rise)).length == count
        return cut(jnp.where(grows, rank + rise, rank)), None

    halving = 1 << jnp.arange((len(users) - 1).bit_length(), dtype=jnp.int32)[::-1]
    rank, _ = lax.scan(try_higher, jnp.zeros_like(count), halving, unroll=not on_cpu())
    return row_at(users, rank)


_LBUS = Scheduler(under_strongest, unsorted.lower_bound_picks, floor=last_user)
