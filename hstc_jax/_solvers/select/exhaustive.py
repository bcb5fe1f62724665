"""The optimum of Problem 3, by trying every subset of the groups."""

import math

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.blocks import block_size
from hstc_jax._core.elementary import divide, log1p
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.shannon import required_snr
from hstc_jax._core.subsets import Enumeration, binomials, pop_largest
from hstc_jax._solvers.outage.closed_forms import width_of
from hstc_jax._solvers.select.exchange import Candidates, each_order
from hstc_jax._solvers.select.groups import Groups, Selection, each_choice, outage_of
from hstc_jax._solvers.uplink import UPLINK_NDIM, Uplink


def _block_of(groups: int, size: int) -> int:
    return min(math.comb(groups, min(size, groups // 2)), 8200 if on_cpu() else 2**20)


@batched_jit(core_ndim=(UPLINK_NDIM, 0, STATIC, STATIC))
def best_groups(uplink: Uplink, count: Array | None, size: int, max_subsets: int) -> Selection:
    total = uplink.mean_snr.shape[-1]

    def one_draw(groups: Groups, rate: Array, count: Array) -> Array:
        within = binomials(total, size)[count, total] <= max_subsets
        ranks = _enumerate(groups, rate, jnp.where(within, count, 1), size)
        return groups._replace(valid=groups.valid & within).order(ranks, count)

    if uplink.is_paper_model:
        order = each_choice(one_draw, uplink, count, size, 4 * _block_of(total, size))
    else:
        order = _best_order(uplink, count, size, max_subsets)
    return Selection(order, outage_of(uplink, order, count))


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


def _best_order(uplink: Uplink, count: Array | None, size: int, max_orders: int) -> Array:
    groups, width = uplink.mean_snr.shape[-1], width_of(size, uplink.users)
    every = Enumeration(groups, size, True, max_orders)
    block = min(max(1, *every.totals), block_size(width))

    def one_draw(candidates: Candidates, count: Array) -> Array:
        def cost(orders: Array) -> Array:
            allowed = ((candidates.mean[orders] > 0) | (orders == groups)).all(0)
            return jnp.where(allowed, candidates.cost(orders), jnp.inf)

        return every.least(cost, count, block, candidates.mean[-1])[1]

    return each_order(one_draw, uplink, count, size, block * width)
