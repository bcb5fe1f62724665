"""The optimum of Problem 3, by trying every subset of the groups."""

import functools

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.blocks import block_size
from hstc_jax._core.elementary import divide, log1p
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.shannon import required_snr
from hstc_jax._core.subsets import Enumeration
from hstc_jax._solvers.outage.closed_forms import width_of
from hstc_jax._solvers.select.exchange import Candidates, each_order
from hstc_jax._solvers.select.groups import Groups, Selection, each_choice, outage_of
from hstc_jax._solvers.uplink import UPLINK_NDIM, Uplink


@batched_jit(core_ndim=(UPLINK_NDIM, 0, STATIC, STATIC))
def best_groups(uplink: Uplink, count: Array | None, size: int, max_subsets: int) -> Selection:
    every = Enumeration(uplink.num_users, size, not uplink.is_paper_model, max_subsets)
    if uplink.is_paper_model:
        block = every.block(8200 if on_cpu() else 2**20)
        search = functools.partial(_best_subset, every, block)
        order = each_choice(search, uplink, count, size, 4 * block)
    else:
        block = every.block(block_size(width := width_of(size, uplink.users)))
        search = functools.partial(_best_order, every, block)
        order = each_order(search, uplink, count, size, block * width)
    return Selection(order, outage_of(uplink, order, count))


def _best_subset(
    every: Enumeration, block: int, groups: Groups, rate: Array, count: Array
) -> Array:
    """Members count from the weakest group, so the strongest stand if every cost overflows."""
    weakest, sinr = every.items - 1, required_snr(rate)

    def add_group(state: tuple[Array, Array], _: Array, member: Array) -> tuple[Array, Array]:
        (load, cost), rank = state, weakest - member
        added = log1p(divide(sinr * load, groups.lam[rank]))
        cost += jnp.where(rank < groups.available, added, jnp.inf)
        return (1 + sinr) * load + groups.lam[rank], cost

    def cost(numbers: Array) -> Array:
        zero = jnp.zeros_like(groups.lam, shape=block)
        load, logs = every.over_members(add_group, (zero, zero), numbers, count)
        return logs + sinr * load

    number = every.least_number(cost, count, block, groups.lam[0])[1]
    ranks = jnp.clip(weakest - every.choices(number, count), 0, weakest)
    return groups._replace(valid=groups.valid & (every.total(count) > 0)).order(ranks, count)


def _best_order(every: Enumeration, block: int, groups: Candidates, count: Array) -> Array:
    def cost(orders: Array) -> Array:
        allowed = ((groups.mean[orders] > 0) | (orders == every.items)).all(0)
        return jnp.where(allowed, groups.cost(orders), jnp.inf)

    return every.least(cost, count, block, groups.mean[-1])[1]
