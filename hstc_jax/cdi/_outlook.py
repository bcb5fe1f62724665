"""A lower bound on what the rest of a partial choice must cost, for `optimal` to prune with.

The least cost of the later positions is concave and rising in the load so far, Σ λ_k·growth_k. So
it lies above its chords, and a recursion on a grid of loads can only fall short of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from hstc_jax._core.elementary import divide, exp, log, log1p
from hstc_jax.cdi._cost import Positions
from hstc_jax.cdi._groups import Groups


def added_cost(load: Array, share: Array, where: Positions) -> Array:
    """Of a group whose λ·growth is `share`, decoded after others whose sum of those is `load`."""
    return where.sinr * share + log1p(where.ratio * divide(load, share))


class Grid(NamedTuple):
    """Loads that rise by a factor of exp(1/`density`) each."""

    loads: Float[Array, " nodes"]
    density: Array

    def under(self, values: Float[Array, " nodes"], load: Array) -> Array:
        """A concave, rising function with these `values` is at least this at `load`."""
        place = log(divide(load, self.loads[0])) * self.density
        node = jnp.clip(place, 0, len(values) - 2).astype(jnp.int32)
        low, high = self.loads[node], self.loads[node + 1]
        along = jnp.clip(divide(load - low, high - low), 0, 1)
        return (1 - along) * values[node] + along * values[node + 1]


def outlook(groups: Groups, where: Positions, nodes: int) -> tuple[Grid, Array]:
    """Entry [r, k] bounds the positions after k, when filled from the groups after rank r."""
    lowest, size = groups.lam[0] * where.growth[0], len(where.used)
    span = log(divide(groups.lam[-1], groups.lam[0])) + jnp.log1p(size).astype(lowest.dtype)
    density = divide(nodes - 1, span)
    grid = Grid(lowest * exp(divide(jnp.arange(nodes, dtype=span.dtype), density)), density)

    def add_group(later: Array, group: tuple[Array, Array]) -> tuple[Array, Array]:
        lam, present = group
        share, loads = (lam * where.growth[1:])[:, None], grid.loads[None]
        taken = added_cost(loads, share, where) + jax.vmap(grid.under)(later[1:], loads + share)
        taken = jnp.pad(taken, ((0, 1), (0, 0)))
        return jnp.where(present, jnp.minimum(later, taken), later), later

    complete = jnp.arange(size, dtype=jnp.int32) >= where.num_used - 1
    never = jnp.full_like(lowest, jnp.finfo(lowest.dtype).max / 4, shape=(size, nodes))
    present = jnp.arange(len(groups.lam), dtype=jnp.int32) < groups.available
    start = jnp.where(complete[:, None], 0, never)
    return grid, lax.scan(add_group, start, (groups.lam, present), reverse=True)[1]


def follow(groups: Groups, where: Positions, grid: Grid, bounds: Array) -> tuple[Array, Array]:
    """A good choice and its cost: take each group if the bound then is no worse than without."""
    place = jnp.arange(len(where.used), dtype=jnp.int32)

    def consider(rank: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        ranks, k, load, cost = state
        share = groups.lam[rank] * where.growth[k]
        added = added_cost(load, share, where)
        with_it = added + grid.under(bounds[rank, k], load + share)
        needed = where.num_used - k >= groups.available - rank
        take = (k < where.num_used) & (needed | (with_it <= grid.under(bounds[rank, k - 1], load)))
        longer = (jnp.where(place == k, rank, ranks), k + 1, load + share, cost + added)
        return jax.tree.map(lambda new, old: jnp.where(take, new, old), longer, state)

    none = jnp.zeros_like(groups.available)
    start = (none + 0 * place, none + 1, grid.loads[0], jnp.zeros_like(grid.loads[0]))
    ranks, _, _, cost = lax.fori_loop(jnp.int32(1), groups.available, consider, start)
    return ranks, cost
