"""What all selectors share: groups ranked from the strongest, and the way back to a result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from hstc_jax._arguments import MEAN_SNR, RATE, Values
from hstc_jax._blocks import block_size, flatten, search_blocks, unflatten
from hstc_jax._conversion import evaluated, is_traced
from hstc_jax._elementary import divide
from hstc_jax._take import gather, take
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


class Groups(NamedTuple):
    """One draw's λ in rising order. Absent groups come last, and repeat the weakest λ.

    `keys` and `ranked_keys` are the groups' sort keys before and after sorting.
    """

    lam: Float[Array, " groups"]
    keys: Int[Array, " groups"]
    ranked_keys: Int[Array, " groups"]
    available: Array
    valid: Array

    def mean_snr(self, ranks: Array) -> Array:
        return divide(1, self.lam[ranks])

    def order(self, ranks: Array, count: Array) -> Array:
        """The groups with these ranks; among equals, the lowest indices."""
        index = jnp.arange(len(self.keys), dtype=jnp.int32)

        def find(last: tuple[Array, Array], key: Array) -> tuple[Any, Array]:
            unused = index > jnp.where(key == last[0], last[1], -1)
            found = jnp.where((self.keys == key) & unused, index, len(index)).min()
            return (key, found), found

        _, found = lax.scan(find, (0 * self.keys[0], 0 * self.available), self.ranked_keys[ranks])
        used = jnp.arange(len(ranks), dtype=jnp.int32) < count
        return jnp.where(used & self.valid & (count <= self.available), found, -1)


def ranked(mean_snr: Float[Array, " groups"], present: Array) -> Groups:
    good = MEAN_SNR.holds(mean_snr)
    # Positive floats order as their bits do, and XLA sorts integers with no payload far faster.
    usable = jnp.where(present & good, mean_snr, 0)
    keys = -lax.bitcast_convert_type(usable, f"int{8 * usable.dtype.itemsize}")
    ranked_keys = lax.sort(keys, is_stable=False)
    means = lax.bitcast_convert_type(-ranked_keys, usable.dtype)
    available = (means > 0).sum(dtype=jnp.int32)
    weakest = jnp.where(available > 0, means[jnp.maximum(available - 1, 0)], 1)
    lam = divide(1, jnp.maximum(means, weakest))
    return Groups(lam, keys, ranked_keys, available, (good | ~present).all())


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


def each_draw(choose: Callable[..., Any], uplink: Uplink, width: int, *extra: Any) -> Any:
    """`choose(groups, rate, *extra)` on every draw. `extra` has the batch on its leading axes."""

    def one(mean_snr: Array, present: Array, rate: Array, *extra: Any) -> Any:
        groups, valid = ranked(mean_snr, present), RATE.holds(rate)
        return choose(
            groups._replace(valid=groups.valid & valid), jnp.where(valid, rate, 1), *extra
        )

    batch = uplink.batch
    rows = (
        flatten(uplink.mean_snr, batch, 1),
        flatten(uplink.present, batch, 1),
        flatten(uplink.rate, batch),
        *jax.tree.map(lambda x: flatten(x, batch, x.ndim - len(batch)), extra),
    )
    return unflatten(search_blocks(jax.vmap(one), block_size(width), *rows), batch)


def first_hop_of(uplink: Uplink, order: Array) -> Array:
    """The outage of a full `order`, from the caller's own arrays so that it has gradients."""
    return total_outage(Uplink(gather(uplink.mean_snr, order), None, uplink.rate, None))
