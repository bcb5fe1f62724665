"""What all selectors share: groups ranked from the strongest, and the way back to a result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, UInt

from hstc_jax._core.arguments import Values
from hstc_jax._core.blocks import each_search, flatten, unflatten
from hstc_jax._core.domains import MEAN_SNR, RATE
from hstc_jax._core.elementary import divide
from hstc_jax._core.orders import take
from hstc_jax._core.rows import reduce_together, to_bits, to_float
from hstc_jax._solvers.outage.hops import total_outage
from hstc_jax._solvers.select.cost import places
from hstc_jax._solvers.uplink import Uplink


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Selection:
    """The groups that transmit, as a selector chose them.

    Attributes:
        order: (..., K) group indices in decoding order. With a `size`, −1 fills the rest.
        outage: (...) their first-hop outage, or that of both hops if a link was given. It is
            differentiable in the arguments with the choice held fixed. NaN, with an `order` of −1,
            marks a bad traced argument.
    """

    order: Int[Array, "*batch scheduled"]
    outage: Float[Array, "*batch"]

    def take(self, values: Values) -> Array:
        """Pick out the selected groups' entries of an array, in decoding order.

        Args:
            values: (..., M) anything with an entry for each group, such as the mean SNRs.

        Returns:
            (..., K) the selected entries, and 0 where `order` is −1.

        Example:
            >>> from hstc_jax import cdi
            >>> groups = [50.0, 3.0, 200.0, 10.0, 120.0]
            >>> print(cdi.select(groups, rate=0.1, num_scheduled=3).take(groups))
            [200.  50.  10.]
        """
        return take(values, self.order)


class Pool(NamedTuple):
    """One draw's groups as they came. A key is a mean SNR's bits, or 0 for an absent group."""

    keys: UInt[Array, " groups"]
    available: Array
    valid: Array

    def order(self, chosen: Array, count: Array) -> Array:
        """The groups with the `chosen` keys, which fall; among equals, the lowest indices."""
        index = places(self.keys)

        def find(last: tuple[Array, Array], key: Array) -> tuple[Any, Array]:
            after = jnp.where(key == last[0], last[1], -1)
            unused = (self.keys == key) & (index > after)
            lowest = jnp.minimum, jnp.where(unused, index, len(index))
            first, copies = reduce_together([lowest, (jnp.add, unused.astype(jnp.int32))])
            found = jnp.where(copies > 0, first, -1)
            return (key, found), found

        _, found = lax.scan(find, (0 * self.keys[0], 0 * self.available), chosen)
        valid = self.valid & (count <= self.available)
        return jnp.where((places(chosen) < count) & valid, found, -1)


class Groups(NamedTuple):
    """A `Pool` ranked, with λ rising. Absent groups come last, and repeat the weakest λ."""

    keys: UInt[Array, " groups"]
    available: Array
    valid: Array
    lam: Float[Array, " groups"]
    ranked_keys: UInt[Array, " groups"]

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


def each_choice(
    choose: Callable[..., Any],
    uplink: Uplink,
    count: Array | None,
    size: int,
    width: int,
    *extra: Any,
    arrange: Callable[[Array, Array], Any] = ranked,
    together: bool = False,
) -> Any:
    """`choose(groups, rate, count, *extra)` on every draw. Without a `count`, K is `size`.

    `extra` has the batch on its leading axes. `choose` gets the groups as `arrange` gives them.
    """

    def one_draw(mean_snr: Array, present: Array, rate: Array, count: Any, *extra: Any) -> Any:
        groups, count = arrange(mean_snr, present), jnp.int32(size) if count is None else count
        valid = RATE.holds(rate)
        groups = groups._replace(valid=groups.valid & valid & (count >= 1) & (count <= size))
        return choose(groups, jnp.where(valid, rate, 1), jnp.clip(count, 1, size), *extra)

    batch = uplink.batch
    groups = (flatten(x, batch, 1) for x in (uplink.mean_snr, uplink.present))
    asked = jax.tree.map(lambda x: flatten(x, batch), (uplink.rate, count))
    rows = *groups, *asked, *(flatten(x, batch, x.ndim - len(batch)) for x in extra)
    return unflatten(each_search(one_draw, width, *rows, together=together), batch)


def outage_of(uplink: Uplink, order: Array, count: Array | None) -> Array:
    """The outage of an `order`, from the caller's own arrays so that it has gradients."""
    # The first place always counts, so that a bad draw's -1 gives NaN.
    first = lax.broadcasted_iota(jnp.int32, order.shape, order.ndim - 1) == 0
    return total_outage(uplink.taken(order, None if count is None else first | (order >= 0)))
