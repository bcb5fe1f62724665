"""The checks that the public packages share, which turn their keywords into an `Uplink`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import (
    batch_shape,
    check,
    check_used,
    checked_mask,
    concrete_value,
    float_dtype,
    is_traced,
    masked_means,
    numeric,
    real,
    static_count,
    weights_of,
    whole,
)
from hstc_jax._core.domains import (
    MAX_BLOCKS,
    MAX_EXACT_M,
    MAX_SCHEDULED,
    OUTAGE_RATE,
    RATE,
    RELAY_POWER,
    Domain,
    has_closed_form,
    refuse_many_subsets,
)
from hstc_jax._core.part import optional_part
from hstc_jax._model.links import DecodeForward
from hstc_jax._model.own_distribution import checked_distribution, with_user_index
from hstc_jax._solvers.uplink import Blocks, Uplink, largest_whole_m, whole_shapes
from hstc_jax.channel import Nakagami
from hstc_jax.sic import Receiver

# What each way to an outage asks of a caller's own distribution, for the link and for the users.
_METHODS = {
    "closed form": ("cdf", ()),
    "estimate": ("cdf", ("sample", "cdf", "mean")),
    "simulation": ("sample", ("sample", "mean")),
}


def checked_blocks(num_blocks: Any) -> Blocks:
    return Blocks(static_count("num_blocks", num_blocks, most=MAX_BLOCKS))


def checked_link(fading: Any, relay_power: Any, dtype: Any, method: str = "cdf") -> Any:
    if fading is None and relay_power is None:
        return None
    if fading is None or relay_power is None:
        raise ValueError("give fading and relay_power together, or neither for a perfect link")
    distribution = checked_distribution("fading", fading, dtype, method)
    power = real("relay_power", relay_power, dtype, RELAY_POWER)
    return DecodeForward._unchecked(distribution, power, None, None)


def _checked_m(distribution: Any, receiver: Any) -> int:
    """The users' `largest_whole_m`. A distribution that has no closed form is refused."""
    if not isinstance(distribution, Nakagami):
        reason = f"{type(distribution).__name__} users have none"
    elif is_traced(distribution.m):
        reason = "m is traced here, and it sets the form's size"
    elif not (most := largest_whole_m(distribution)):
        m = np.ravel(distribution.m)
        reason = f"m is {m[~has_closed_form(m, True)][0]:g}"
    elif most > 1 and (is_traced(receiver) or any(map(np.any, jax.tree.leaves(receiver)))):
        reason = "this receiver is imperfect or traced"
    else:
        return most
    raise ValueError(
        "outage has a closed form for Rayleigh users, and with a perfect receiver for Nakagami "
        f"users of whole m up to {MAX_EXACT_M}, but {reason}; use cdi.estimate_outage"
    )


def checked_uplink(
    mean_snr: Any,
    rate: Any,
    mask: Any,
    link: tuple[Any, Any] = (None, None),
    model: tuple[Any, Any, Any] = (None, None, None),
    by: str = "closed form",
    num_blocks: int = 1,
    rates: Domain = OUTAGE_RATE,
) -> Uplink:
    """`link` is the fading and relay's power; `model` the weights, receiver and users' fading."""
    (fading, relay_power), (weights, receiver, users) = link, model
    link_method, user_methods = _METHODS[by]
    fields = jax.tree.leaves((fading, receiver, users))
    dtype = float_dtype(mean_snr, rate, relay_power, weights, *fields)
    means, mask = masked_means(mean_snr, mask, dtype)
    given: Any = "user_fading", users, dtype, *user_methods
    law = None if users is None else checked_distribution(*given, users=means.shape[-1])
    uplink = Uplink(
        means,
        mask,
        real("rate", rate, dtype, rates),
        checked_link(fading, relay_power, dtype, link_method),
        weights_of(weights, means, mask),
        optional_part("receiver", receiver, Receiver, dtype),
        with_user_index(law),
        checked_blocks(num_blocks),
    )
    if users is not None and uplink.users.shape[-1:] not in ((), (1,), means.shape[-1:]):
        raise ValueError(
            f"user_fading has shape {uplink.users.shape}, but its last axis is for the "
            f"{means.shape[-1]} users; give a batch of distributions a last axis of 1"
        )
    batch = uplink.batch
    if users is None or by != "closed form":
        return uplink
    shapes = whole_shapes(users, means.shape[-1], _checked_m(users, receiver))
    # The users' distribution and a perfect receiver may have been all that gave the batch an axis.
    exact = uplink._replace(users=shapes, receiver=None if shapes else uplink.receiver)
    if exact.batch != batch:
        exact = exact._replace(rate=jnp.broadcast_to(exact.rate, batch))
    return exact


def checked_count(
    num_scheduled: Any, size: Any, groups: float = math.inf
) -> tuple[Array | None, int]:
    """K if a `size` lets it vary, and the number of positions, to choose among these `groups`."""
    if size is None and (is_traced(num_scheduled) or np.ndim(num_scheduled)):
        raise ValueError(
            "num_scheduled sets an array shape: pass a plain int, make it static in jit, "
            "or give size, the most that it can be"
        )
    name, most = ("num_scheduled", num_scheduled) if size is None else ("size", size)
    if (most := static_count(name, most, most=MAX_SCHEDULED)) > groups:
        raise ValueError(f"{name} is {most}, but there are only {groups} groups")
    if size is None:
        return None, most
    count = whole("num_scheduled", num_scheduled, 1)
    fits = Domain(f"no more than size, {most}", high=most, includes_high=True)
    check("num_scheduled", numeric("num_scheduled", num_scheduled), fits)
    return count, most


def refuse_many_choices(num_scheduled: Any, groups: int, most: int, in_every_order: bool) -> None:
    for count in () if is_traced(num_scheduled) else np.unique(num_scheduled).tolist():
        refuse_many_subsets(groups, count, most, in_every_order)


def checked_choice(
    mean_snr: Any, rate: Any, num_scheduled: Any, size: Any, mask: Any, **more: Any
) -> tuple[Uplink, Array | None, int]:
    """The uplink, K if a `size` lets it vary, and the length of an order."""
    uplink = checked_uplink(mean_snr, rate, mask, rates=RATE, **more)
    groups, mask = uplink.num_users, None if is_traced(uplink.mask) else uplink.mask
    if size is None and mask is not None:
        groups = concrete_value(lambda x: x.sum(-1).min(initial=groups), mask)
    count, size = checked_count(num_scheduled, size, groups)
    if count is None:
        return uplink, None, size
    uplink = uplink.widened(num_scheduled=count)
    if mask is not None and not is_traced(count) and np.any(count > np.asarray(mask).sum(-1)):
        raise ValueError("num_scheduled is more than the groups that mask leaves")
    return uplink, count, size


def checked_links(
    name: str, given: Any, domain: Domain, visible: Any, first_hop: Any, own_axes: int, dtype: Any
) -> tuple[Array, Array]:
    """A number for each relay and satellite, and which of them count.

    The `first_hop` has the relays before its `own_axes`.
    """
    links, relays = real(name, given, dtype), first_hop.shape[: first_hop.ndim - own_axes]
    if links.shape[-2:-1] != relays[-1:] or 0 in links.shape[-2:]:
        raise ValueError(
            f"{name} needs the {relays[-1]} relays and then the satellites on its last axes, but "
            f"the two hops have the shapes {first_hop.shape} and {links.shape}"
        )
    visible = checked_mask("visible", visible, links.shape, name)
    batch_shape(first_hop=relays, **{name: links.shape[:-1]}, visible=visible.shape[:-1])
    check_used(name, given, domain, visible)
    return links, jnp.broadcast_to(visible, jnp.broadcast_shapes(visible.shape, links.shape[-2:]))
