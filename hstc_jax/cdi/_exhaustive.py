"""The optimum of Problem 3, by trying every subset of the groups."""

import math

import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._arguments import Values, static_count
from hstc_jax._elementary import divide, log1p
from hstc_jax._kernels import STATIC, kernel
from hstc_jax._platform import on_cpu
from hstc_jax._shannon import required_snr
from hstc_jax._subsets import binomials, check_limit, pop_largest
from hstc_jax.cdi._groups import Groups, Selection, checked_choice, each_draw, first_hop_of
from hstc_jax.cdi._uplink import UPLINK_AXES, Uplink

MAX_SUBSETS = 10_000_000


def exhaustive(
    mean_snr: Values,
    rate: Values,
    num_scheduled: int,
    *,
    max_subsets: int = MAX_SUBSETS,
    mask: Values | None = None,
) -> Selection:
    """The best of all C(M, K) subsets, tried in blocks. `optimal` finds it far sooner.

    More than `max_subsets` subsets raises `ValueError` before any is tried.
    """
    uplink, size = checked_choice(mean_snr, rate, num_scheduled, mask)
    max_subsets = static_count("max_subsets", max_subsets)
    check_limit(max_subsets)
    refuse_large(uplink.mean_snr.shape[-1], size, max_subsets)
    return _exhaustive(uplink, size)


def refuse_large(groups: int, count: int, max_subsets: int = MAX_SUBSETS) -> None:
    if math.comb(groups, count) > max_subsets:
        raise ValueError(
            f"exhaustive would try C({groups}, {count}) subsets for one draw, past max_subsets = "
            f"{max_subsets:,}; use optimal or select"
        )


def block_of(groups: int, size: int) -> int:
    return min(math.comb(groups, min(size, groups // 2)), 8200 if on_cpu() else 2**20)


@kernel(UPLINK_AXES, STATIC)
def _exhaustive(uplink: Uplink, size: int) -> Selection:
    def one_draw(groups: Groups, rate: Array) -> Array:
        return groups.order(enumerate_ranks(groups, rate, jnp.int32(size), size), jnp.int32(size))

    order = each_draw(one_draw, uplink, 4 * block_of(uplink.mean_snr.shape[-1], size))
    return Selection(order, first_hop_of(uplink, order))


def enumerate_ranks(groups: Groups, rate: Array, count: Array, size: int) -> Array:
    """Members are counted from the weakest group, so that the strongest is popped first."""
    total, sinr = len(groups.lam), required_snr(rate)
    table, block = binomials(total, size), block_of(total, size)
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
