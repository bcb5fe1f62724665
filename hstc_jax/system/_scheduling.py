"""`schedule`: each relay's best users by the system's route, and then the best relay."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax import csi
from hstc_jax._core.blocks import block_size, flatten, unflatten
from hstc_jax._core.columns import scattered
from hstc_jax._core.domains import MARGIN, MAX_SUBSETS, MOST_ENUMERATED, MOST_SETS, RATE
from hstc_jax._core.kernels import STATIC, kernel
from hstc_jax._core.searches import each_search
from hstc_jax._core.shannon import effective_snr
from hstc_jax._core.slots.request import Request
from hstc_jax._core.subsets import Enumeration
from hstc_jax._model.decoding import decode, link_snr, signals_of
from hstc_jax._model.parts import Model, own_axes
from hstc_jax._model.sampling import Fades
from hstc_jax.csi._paths import best_relay
from hstc_jax.mimo._exhaustive import enumerate_sets
from hstc_jax.mimo._schedule import search_sets
from hstc_jax.system._beam import ORDERS_A_USER, Slot, enumerated, searched
from hstc_jax.system._slots import fades_axes, laid_out


@kernel(own_axes, fades_axes, 0, 0, STATIC, STATIC)
def scheduled(
    model: Model,
    fades: Fades,
    count: Array | None,
    margin_db: Array | None,
    route: str,
    exhaustive: bool,
) -> csi.Schedule:
    given = {"num_scheduled": count, "margin_db": margin_db}
    shapes = {name: x.shape for name, x in given.items() if x is not None}
    fades, rest_is_valid, valid = laid_out(model, fades, **shapes)
    users, link = model.users, link_snr(model, fades)
    if route == "search":
        found = _in_general(model, fades, count, margin_db, valid, exhaustive)
    else:  # these find a bad fade themselves, and a bad rate tells them of any other value
        reports = fades.users[0]
        reports = jnp.broadcast_to(
            reports, (model.num_relays, *valid.shape, *reports.shape[1 + valid.ndim :])
        )
        rate = jnp.where(rest_is_valid, lax.broadcast_to_rank(users.rate, valid.ndim), jnp.nan)
        link = jnp.full((), jnp.inf, rate.dtype) if link is None else link
        request = Request(reports, rate, link, count, users.rate_weights, margin_db)
        found = (_one_antenna if route == "csi" else _mmse)(request, exhaustive)

    each = tuple(jnp.moveaxis(x, 0, valid.ndim) for x in vars(found).values())
    if model.num_relays == model.num_satellites == 1:
        return csi.Schedule(*(x.squeeze(valid.ndim) for x in each))
    satellite = jnp.zeros_like(each[2])
    if model.num_satellites > 1:
        best = effective_snr(model.link._useful_snr(fades.link)).argmax(0).astype(jnp.int32)
        satellite += jnp.moveaxis(best, 0, -1)
    return best_relay(each, satellite)


def _one_antenna(request: Request, exhaustive: bool) -> csi.Schedule:
    snr, rate, link, count, weights, margin_db = request
    return (csi.exhaustive if exhaustive else csi.gius)(
        snr, rate, relay_snr=link, num_scheduled=count, rate_weights=weights, margin_db=margin_db
    )


def _mmse(request: Request, exhaustive: bool) -> csi.Schedule:
    parts, users = jnp.stack([request.snr.real, request.snr.imag], -1), request.snr.shape[-2]
    request = request._replace(snr=jnp.zeros(users, parts.dtype))
    if not exhaustive:
        return search_sets(parts, request)
    if users > MOST_ENUMERATED:
        raise ValueError(f"with antennas, exhaustive takes {MOST_ENUMERATED} users at most")
    return enumerate_sets(parts, request, min(MOST_SETS, math.comb(users, users // 2)))


def _in_general(
    model: Model, fades: Fades, count: Any, margin_db: Any, valid: Array, exhaustive: bool
) -> csi.Schedule:
    users, batch = model.num_users, (model.num_relays, *valid.shape)
    for domain, value in ((RATE, model.users.rate), (MARGIN, margin_db)):
        valid &= True if value is None else jnp.broadcast_to(domain.holds(value), valid.shape)
    valid &= True if count is None else jnp.broadcast_to(count >= 0, valid.shape)
    signals, link = signals_of(model, fades.users), link_snr(model, fades)

    def as_rows(values: Array) -> Array:
        own = values.shape[: values.ndim - len(batch)]
        return jnp.moveaxis(jnp.broadcast_to(values, own + batch).reshape(*own, -1, 1), -2, 0)

    fewest, most = (0, users) if count is None else (count, jnp.minimum(count, users))
    settings = model.relay, link, margin_db, jnp.int32(fewest), jnp.int32(most)
    rows = Slot(
        jax.tree.map(as_rows, signals), *jax.tree.map(lambda x: flatten(x, batch), settings)
    )
    width = 2 * model.relay.antennas * model.num_blocks * users
    if exhaustive:
        every = Enumeration(users, users, model.relay.decoding == "in_order", MAX_SUBSETS)
        at_once = min(block_size(width), 2**14)
        search: Any = functools.partial(enumerated, every, at_once)
    else:
        search, at_once = searched, ORDERS_A_USER * users
    order = jnp.moveaxis(unflatten(each_search(search, width * at_once, rows), batch), -1, 0)

    order = jnp.where(valid[None, None], order, -2)
    outcome = decode(model, signals.taken(order[:, None]), link, differentiable=True)
    valid = outcome.is_valid[0, 0] & (order[0] != -2)
    listed, user = outcome.user[:, 0] >= 0, outcome.user[:, 0]
    mask = jnp.moveaxis(scattered(listed, user, users), 0, -1)
    sum_rate = jnp.where(valid, outcome.sum_rate[0, 0], jnp.nan)
    return csi.Schedule(jnp.moveaxis(user, 0, -1), mask, listed.sum(0, dtype=jnp.int32), sum_rate)
