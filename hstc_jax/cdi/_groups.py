"""What all selectors share: groups ranked from the strongest, and the way back to a result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, UInt

from hstc_jax._arguments import Values
from hstc_jax._blocks import block_size, flatten, search_blocks, unflatten
from hstc_jax._compiler import each_search, reduce_together
from hstc_jax._conversion import evaluated, is_traced
from hstc_jax._domains import MEAN_SNR, RATE
from hstc_jax._elementary import divide
from hstc_jax._rows import to_bits, to_float
from hstc_jax._take import gather, take
from hstc_jax.cdi._cost import places
from hstc_jax.cdi._outage import total_outage
from hstc_jax.cdi._relaxed import checked_size
from hstc_jax.cdi._uplink import Uplink, checked


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Selection:
    """The groups that transmit.

    Attributes:
        order: group indices in decoding order, strongest first.
        outage: their first-hop outage, differentiable in `mean_snr` and `rate` with the choice
            held fixed. NaN, with an `order` of -1, marks a bad traced argument.
    """

    order: Int[Array, "*batch scheduled"]
    outage: Float[Array, "*batch"]

    def take(self, values: Values) -> Array:
        """Per-group `values` of the selected groups, in decoding order; 0 where `order` is -1."""
        return take(values, self.order)


class Pool(NamedTuple):
    """One draw's groups as they came. A key is a mean SNR's bits, or 0 for an absent group."""

    keys: UInt[Array, "groups ..."]
    available: Array
    valid: Array

    def order(self, chosen: Array, count: Array) -> Array:
        """The groups with the `chosen` keys, which fall; among equals, the lowest indices."""
        index = places(self.keys)

        def find(last: tuple[Array, Array], key: Array) -> tuple[Any, Array]:
            after = jnp.where(key == last[0], last[1], -1)
            unused = (self.keys == key[None]) & (index > after[None])
            first, copies = reduce_together(
                [
                    (jnp.minimum, jnp.where(unused, index, len(index))),
                    (jnp.add, unused.astype(jnp.int32)),
                ]
            )
            found = jnp.where(copies > 0, first, -1)
            return (key, found), found

        _, found = lax.scan(find, (0 * self.keys[0], 0 * self.available), chosen)
        valid = self.valid & (count <= self.available)
        return jnp.where((places(chosen) < count) & valid[None], found, -1)


class Groups(NamedTuple):
    """A `Pool` ranked, with λ rising. Absent groups come last, and repeat the weakest λ."""

    keys: UInt[Array, " groups"]
    available: Array
    valid: Array
    lam: Float[Array, " groups"]
    ranked_keys: UInt[Array, " groups"]

    def mean_snr(self, ranks: Array) -> Array:
        return divide(1, self.lam[ranks])

    def order(self, ranks: Array, count: Array) -> Array:
        return Pool(self.keys, self.available, self.valid).order(self.ranked_keys[ranks], count)


def pooled(mean_snr: Float[Array, " groups"], present: Array) -> Pool:
    good = MEAN_SNR.holds(mean_snr)
    keys = to_bits(jnp.where(present & good, mean_snr, 0))
    counts = [(jnp.add, (present & x).astype(jnp.int32)) for x in (good, ~good)]
    available, bad = reduce_together(counts)
    return Pool(keys, available, bad == 0)


def ranked(mean_snr: Float[Array, " groups"], present: Array) -> Groups:
    pool = pooled(mean_snr, present)
    ranked_keys = ~lax.sort(~pool.keys, is_stable=False)  # integers with no payload sort fastest
    means = to_float(ranked_keys)
    weakest = jnp.where(pool.available > 0, means[jnp.maximum(pool.available - 1, 0)], 1)
    return Groups(*pool, divide(1, jnp.maximum(means, weakest)), ranked_keys)


def checked_choice(
    mean_snr: Any, rate: Any, num_scheduled: Any, mask: Any, fading: Any = None, power: Any = None
) -> tuple[Uplink, int]:
    uplink = checked(mean_snr, rate, mask, fading, power, RATE)
    size, groups = checked_size(num_scheduled), uplink.mean_snr.shape[-1]
    if uplink.mask is not None and not is_traced(uplink.mask):
        groups = evaluated(lambda x: x.sum(-1).min(initial=groups), uplink.mask)
    if size > groups:
        raise ValueError(f"num_scheduled is {size}, but there are only {groups} groups")
    return uplink, size


def each_draw(
    choose: Callable[..., Any], uplink: Uplink, width: int, *extra: Any, tile: int | None = None
) -> Any:
    """`choose(groups, rate, *extra)` on every draw. `extra` has the batch on its leading axes.

    With a `tile`, `choose` gets a `Pool`, and can get that many draws on each array's last axis.
    """
    arrange = ranked if tile is None else pooled

    def on_block(mean_snr: Array, present: Array, rate: Array, *extra: Any) -> Any:
        groups, valid = jax.vmap(arrange)(mean_snr, present), RATE.holds(rate)
        groups = groups._replace(valid=groups.valid & valid)
        return each_search(choose, groups, jnp.where(valid, rate, 1), *extra, tile=tile or 1)

    batch = uplink.batch
    rows = (
        flatten(uplink.mean_snr, batch, 1),
        flatten(uplink.present, batch, 1),
        flatten(uplink.rate, batch),
        *jax.tree.map(lambda x: flatten(x, batch, x.ndim - len(batch)), extra),
    )
    return unflatten(search_blocks(on_block, block_size(width), *rows), batch)


def first_hop_of(uplink: Uplink, order: Array) -> Array:
    """The outage of a full `order`, from the caller's own arrays so that it has gradients."""
    return total_outage(Uplink(gather(uplink.mean_snr, order), None, uplink.rate, None))
