"""The optimum of Problem 3, by trying every subset of the groups."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import Values, static_count
from hstc_jax._core.conversion import is_traced
from hstc_jax._core.domains import MAX_SUBSETS, refuse_many_subsets
from hstc_jax._core.elementary import divide, log1p
from hstc_jax._core.kernels import STATIC, kernel
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.shannon import required_snr
from hstc_jax._core.subsets import binomials, check_limit, pop_largest
from hstc_jax.cdi._groups import Groups, Selection, checked_choice, each_choice, first_hop_of
from hstc_jax.cdi._uplink import UPLINK_AXES, Uplink


def exhaustive(
    mean_snr: Values,
    rate: Values,
    num_scheduled: Values,
    *,
    size: int | None = None,
    max_subsets: int = MAX_SUBSETS,
    mask: Values | None = None,
) -> Selection:
    """The best of all C(M, K) subsets, tried in blocks. `optimal` finds it far sooner.

    More than `max_subsets` subsets raises `ValueError` before any is tried, or gives NaN if
    `num_scheduled` is traced.
    """
    uplink, count, size = checked_choice(mean_snr, rate, num_scheduled, size, mask)
    max_subsets = static_count("max_subsets", max_subsets)
    check_limit(max_subsets)
    if not is_traced(num_scheduled):
        for known in np.unique(num_scheduled).tolist():
            refuse_many_subsets(uplink.mean_snr.shape[-1], known, max_subsets)
    return _exhaustive(uplink, count, size, max_subsets)


def _block_of(groups: int, size: int) -> int:
    return min(math.comb(groups, min(size, groups // 2)), 8200 if on_cpu() else 2**20)


@kernel(UPLINK_AXES, 0, STATIC, STATIC)
def _exhaustive(uplink: Uplink, count: Array | None, size: int, max_subsets: int) -> Selection:
    total = uplink.mean_snr.shape[-1]

    def one_draw(groups: Groups, rate: Array, count: Array) -> Array:
        within = binomials(total, size)[count, total] <= max_subsets
        ranks = _enumerate(groups, rate, jnp.where(within, count, 1), size)
        return groups._replace(valid=groups.valid & within).order(ranks, count)

    order = each_choice(one_draw, uplink, count, size, 4 * _block_of(total, size))
    return Selection(order, first_hop_of(uplink.mean_snr, uplink.rate, order, count))


def _enumerate(groups: Groups, rate: Array, count: Array, size: int) -> Array:
    """Members are counted from the weakest group, so that the strongest is popped first."""
    total, sinr = len(groups.lam), required_snr(rate)
    table, block = binomials(total, size), _block_of(total, size)
    subsets = table[count, total]

    def add_group(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        numbers, load, cost = state
        member, numbers = pop_largest(table, count - k, numbers)
        rank = total - 1 - member
        cost += jnp.where(
            rank < groups.available, log1p(divide(sinr * load, groups.lam[rank])), jnp.inf
        )
        return numbers, (1 + sinr) * load + groups.lam[rank], cost

    def try_block(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        numbers = jnp.minimum(index * block + jnp.arange(block, dtype=jnp.int32), subsets - 1)
        zero = jnp.zeros_like(best[0], shape=block)
        _, load, cost = lax.fori_loop(jnp.int32(0), count, add_group, (numbers, zero, zero))
        cost += sinr * load
        better = cost.min() < best[0]
        return jnp.where(better, cost.min(), best[0]), jnp.where(
            better, numbers[cost.argmin()], best[1]
        )

    # The last subset is the strongest groups, which stand if every cost overflows.
    start = (jnp.full_like(groups.lam[0], jnp.inf), subsets - 1 + 0 * groups.available)
    _, number = lax.fori_loop(jnp.int32(0), -(-subsets // block), try_block, start)

    def recover(number: Array, k: Array) -> tuple[Array, Array]:
        member, number = pop_largest(table, jnp.maximum(count - k, 1), number)
        return number, jnp.clip(total - 1 - member, 0, total - 1)

    return lax.scan(recover, number, jnp.arange(size, dtype=jnp.int32))[1]
