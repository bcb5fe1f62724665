"""The recommended selector: AOIUS made monotone, from a start near the relaxed optimum."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.blocks import flatten, unflatten
from hstc_jax._core.elementary import divide, exp, log, log1p
from hstc_jax._core.rows import to_bits, to_float
from hstc_jax._solvers.select.cost import Positions, coordinate, cost, positions, slopes
from hstc_jax._solvers.select.exchange import by_exchanges
from hstc_jax._solvers.select.groups import Groups, Selection, each_choice, outage_of
from hstc_jax._solvers.select.relaxed import solve_each
from hstc_jax._solvers.uplink import UPLINK_NDIM, Uplink

_REACH = 4
_MAX_PASSES = 100


@batched_jit(core_ndim=(UPLINK_NDIM, 0, STATIC))
def good_selection(uplink: Uplink, count: Array | None, size: int) -> Selection:
    order = good_order(uplink, count, size)
    return Selection(order, outage_of(uplink, order, count))


def good_order(uplink: Uplink, count: Array | None, size: int) -> Array:
    if not uplink.is_paper_model:
        return by_exchanges(uplink, count, size)

    def one_draw(groups: Groups, rate: Array, count: Array, relaxed: Array) -> Array:
        """`relaxed` is the relaxed optimum's log(λ/λ_min)."""
        where = positions(rate, count, size)
        ranks = _assign(groups, groups.lam[0] * exp(relaxed), where)
        for change in (_shift_together, _move_each):
            ranks = _until_converged(functools.partial(change, groups, where=where), ranks)
        return groups.order(ranks, count)

    means, batch = uplink.mean_snr, uplink.batch
    strongest = (means if uplink.mask is None else jnp.where(uplink.mask, means, 0)).max(-1)
    rows = jax.tree.map(lambda x: flatten(x, batch), (strongest, uplink.rate, count))
    relaxed = unflatten(solve_each(*rows, size)[0], batch)
    return each_choice(one_draw, uplink, count, size, size * (means.shape[-1] + size + 32), relaxed)


def _move_each(groups: Groups, ranks: Array, where: Positions) -> Array:
    """Move each position to the better of the groups around its zero of h, if that gains."""
    lam, index = groups.lam, jnp.arange(len(ranks), dtype=jnp.int32)

    def move(k: Array, ranks: Array) -> Array:
        first = ranks[k - 1] + 1
        last = jnp.where(k + 1 < where.num_used, ranks[(k + 1) % len(ranks)], groups.available) - 1
        along = coordinate(lam[ranks], where, k)
        zero = along.zero_of_h(lam[first], lam[ranks[k]], lam[last])
        above = jnp.searchsorted(lam, zero).astype(jnp.int32)
        around = jnp.clip(jnp.stack([ranks[k], above - 1, above]), first, last)
        return jnp.where(index == k, around[jnp.argmin(jax.vmap(along.cost)(lam[around]))], ranks)

    return lax.fori_loop(jnp.int32(1), jnp.minimum(where.num_used, groups.available), move, ranks)


def _until_converged(change: Callable[[Array], Array], ranks: Array) -> Array:
    def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        ranks, left = state
        new = change(ranks)
        return new, jnp.where((new == ranks).all(), 0, left - 1)

    start = ranks, jnp.full_like(ranks[0], _MAX_PASSES)
    return lax.while_loop(lambda state: state[1] > 0, again, start)[0]


def _assign(groups: Groups, lam: Array, where: Positions) -> Array:
    """The rising ranks that minimise Σ (w_k·λ_k − log λ_k), by a running minimum.

    The cost is Σ −log λ_k plus a concave function of λ, whose tangent at `lam` has slopes w. So
    up to a constant this sum lies above the cost, and touches it there.
    """
    weights = jnp.add(*slopes(lam, where))
    rank = jnp.arange(len(groups.lam), dtype=jnp.int32)
    log_lam = log(groups.lam)
    largest = jnp.sqrt(jnp.finfo(lam.dtype).max)
    weights = jnp.where(weights < largest, weights, largest)

    def place(totals: Array, slope: Array) -> tuple[Array, Array]:
        least = to_float(lax.cummin(to_bits(totals)))  # none is negative, and integers are quicker
        best_before = jnp.concatenate([jnp.full_like(totals[:1], jnp.inf), least[:-1]])
        new = best_before + slope * groups.lam - log_lam
        new = jnp.where(rank < groups.available, new, jnp.inf)
        return new - new.min(), totals  # early positions can cost enough to drown later ones

    first = jnp.where(rank == 0, jnp.zeros_like(log_lam), jnp.inf)
    _, table = lax.scan(place, first, jnp.roll(weights, -1))

    def trace_back(limit: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen = jnp.argmin(jnp.where(rank < limit, row[0], jnp.inf)).astype(jnp.int32)
        return jnp.where(row[1], chosen, limit), jnp.where(row[1], chosen, 0)

    return lax.scan(trace_back, groups.available, (table, where.used), reverse=True)[1]


def _shift_together(groups: Groups, ranks: Array, where: Positions) -> Array:
    """The best ranks within `_REACH` of these, by a Viterbi search; these if it finds no better.

    Neighbouring positions pull on each other, so single moves stall where a joint one gains.
    Each candidate keeps one path to it, judged with the later terms linearised in B.
    """
    sinr, offsets = where.sinr, jnp.arange(-_REACH, _REACH + 1, dtype=jnp.int32)
    candidates = jnp.clip(ranks[:, None] + offsets[None], 0, groups.available - 1)

    def extend(paths: tuple[Array, ...], position: tuple[Array, ...]) -> tuple[Any, Array]:
        (rank, load, logs), (new_rank, slope, used) = paths, position
        lam = groups.lam[new_rank][:, None]
        new_load = (1 + sinr) * load[None] + lam
        new_logs = logs[None] + log1p(divide(sinr * load[None], lam))
        new_logs = jnp.where(rank[None] < new_rank[:, None], new_logs, jnp.inf)
        parent = jnp.argmin(new_logs + slope * new_load, axis=1).astype(jnp.int32)
        own = offsets + _REACH
        longer = (new_rank, new_load[own, parent], new_logs[own, parent])
        kept = jax.tree.map(functools.partial(jnp.where, used), longer, paths)
        return kept, jnp.where(used, parent, own)

    load = groups.lam[0 * candidates[0]]
    steps = (candidates[1:], slopes(groups.lam[ranks], where)[0][1:], where.used[1:])
    (_, load, logs), parents = lax.scan(extend, (0 * candidates[0], load, 0 * load), steps)
    last = jnp.argmin(logs + sinr * load).astype(jnp.int32)
    _, chosen = lax.scan(lambda at, parent: (parent[at], at), last, parents, reverse=True)
    found = jnp.append(ranks[0], jnp.take_along_axis(candidates[1:], chosen[:, None], 1))
    old, new = jax.vmap(cost, (0, None))(groups.lam[jnp.stack([ranks, found])], where)
    return jnp.where((new < old) & jnp.isfinite(logs[last]), found, ranks)
