"""`schedule`: each relay's best users by the system's route, and then the best relay."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.blocks import block_size, each_search, flatten, unflatten
from hstc_jax._core.domains import MARGIN, MAX_SETS, MAX_SUBSETS, RATE
from hstc_jax._core.rows import scattered
from hstc_jax._core.slots import Request
from hstc_jax._core.subsets import Enumeration
from hstc_jax._model.decoding import best_satellite, decode, floats_per_draw, link_snr, signals_of
from hstc_jax._model.parts import Model, Paths, model_ndim
from hstc_jax._model.receiving import against_unit_noise
from hstc_jax._model.sampling import Fades
from hstc_jax._model.slots import LaidOut, batch_of, fades_axes
from hstc_jax._model.whitening import Vectors
from hstc_jax._solvers.schedule.beam import ORDERS_PER_USER, Slot, enumerated, searched
from hstc_jax._solvers.schedule.exhaustive import exhaustive_schedule
from hstc_jax._solvers.schedule.gius import gius_schedule
from hstc_jax._solvers.schedule.mmse_search import search_sets
from hstc_jax._solvers.schedule.mmse_sets import enumerate_sets
from hstc_jax._solvers.schedule.picks import Schedule
from hstc_jax._solvers.schedule.relays import best_relay


@batched_jit(core_ndim=(model_ndim, fades_axes, 0, 0, STATIC, STATIC))
def scheduled(
    paths: Paths,
    fades: Sequence[Fades],
    count: Array | None,
    margin_db: Array | None,
    routes: tuple[str, ...],
    exhaustive: bool,
) -> Schedule:
    given = {"num_scheduled": count, "margin_db": margin_db}
    batch = batch_of(paths, fades, **{name: x.shape for name, x in given.items() if x is not None})

    def on_path(model: Model, fades: Fades, route: str) -> tuple[Array, ...]:
        """The fields of each relay's schedule, and its satellite."""
        slots = LaidOut.of(model, fades, len(batch))
        if route == "search":
            found = _in_general(model, slots, count, margin_db, batch, exhaustive)
        else:
            found = _quickly(_request(model, slots, count, margin_db, batch), route, exhaustive)
            found = replace(found, sum_rate=model._over_the_slot(found.sum_rate))
        satellite = jnp.zeros_like(found.num_scheduled)
        satellite += best_satellite(model, slots.fades)[0] if model.num_satellites > 1 else 0
        return tuple(jnp.moveaxis(x, 0, len(batch)) for x in (*vars(found).values(), satellite))

    each = zip(*map(on_path, paths, fades, routes), strict=True)
    *fields, satellite = (jnp.concatenate(x, len(batch)) for x in each)
    if satellite.shape[-1] == paths[0].num_satellites == 1:
        return Schedule(*(x.squeeze(len(batch)) for x in fields))
    return best_relay(tuple(fields), satellite)


def without_interferers(model: Model, fades: Fades) -> Array:
    """The users' laid-out fades, against the noise and the interferers together.

    With a perfect receiver and a relay that decodes, a scheduler needs to know no more of them.
    """
    if model.relay.interference is None:
        return fades.users
    heard = against_unit_noise(model.relay, signals_of(model, fades), True)[0].channel
    if isinstance(heard, Vectors):
        return jnp.moveaxis(lax.complex(*heard), (1, 0), (-2, -1))
    return jnp.moveaxis(heard, 0, -1)


def _request(
    model: Model, slots: LaidOut, count: Any, margin: Any, batch: tuple[int, ...]
) -> Request:
    """The quick schedulers find a bad fade themselves, and a bad rate tells them of any other."""
    reports, link = without_interferers(model, slots.fades)[0], link_snr(model, slots.fades)
    own = reports.shape[1 + len(batch) :]
    reports = jnp.broadcast_to(reports, (model.num_relays, *batch, *own))
    rate = jnp.where(slots.rest_is_valid, lax.broadcast_to_rank(model._rate, len(batch)), jnp.nan)
    link = jnp.full((), jnp.inf, rate.dtype) if link is None else link
    return Request(reports, rate, link, count, model.users.rate_weights, margin)


def _quickly(request: Request, route: str, exhaustive: bool) -> Schedule:
    if route == "csi":
        return exhaustive_schedule(request, MAX_SUBSETS) if exhaustive else gius_schedule(request)
    parts, users = jnp.stack([request.snr.real, request.snr.imag], -1), request.snr.shape[-2]
    request = request._replace(snr=jnp.zeros(users, parts.dtype))
    return enumerate_sets(parts, request, MAX_SETS) if exhaustive else search_sets(parts, request)


def _in_general(
    model: Model,
    slots: LaidOut,
    count: Any,
    margin_db: Any,
    shape: tuple[int, ...],
    exhaustive: bool,
) -> Schedule:
    users, batch, fades = model.num_users, (model.num_relays, *shape), slots.fades
    valid = jnp.broadcast_to(slots.users_are_valid & slots.rest_is_valid, shape)
    for domain, value in ((RATE, model.users.rate), (MARGIN, margin_db)):
        valid &= True if value is None else jnp.broadcast_to(domain.holds(value), valid.shape)
    valid &= True if count is None else jnp.broadcast_to(count >= 0, valid.shape)
    signals, link = signals_of(model, fades), link_snr(model, fades)

    def as_rows(values: Array) -> Array:
        own = values.shape[: values.ndim - len(batch)]
        return jnp.moveaxis(jnp.broadcast_to(values, own + batch).reshape(*own, -1, 1), -2, 0)

    fewest, most = (0, users) if count is None else (count, jnp.minimum(count, users))
    relay = model.relay._with(interference=None)  # the signals hold it
    settings = relay, link, margin_db, jnp.int32(fewest), jnp.int32(most)
    settings = jax.tree.map(lambda x: flatten(x, batch), settings)
    rows = Slot(jax.tree.map(as_rows, signals), *settings)
    width = 2 * floats_per_draw(model, users)
    if exhaustive:
        every = Enumeration(users, users, model.relay.decoding == "in_order", MAX_SUBSETS)
        at_once = min(block_size(width), 2**14)
        search: Any = functools.partial(enumerated, every, at_once)
    else:
        search, at_once = searched, ORDERS_PER_USER * users
    order = jnp.moveaxis(unflatten(each_search(search, width * at_once, rows), batch), -1, 0)

    order = jnp.where(valid[None, None], order, -2)
    outcome = decode(model, signals.taken(order[:, None]), link, differentiable=True)
    valid = outcome.is_valid[0, 0] & (order[0] != -2)
    listed, user = outcome.user[:, 0] >= 0, outcome.user[:, 0]
    mask = jnp.moveaxis(scattered(listed, user, users), 0, -1)
    sum_rate = jnp.where(valid, outcome.sum_rate[0, 0], jnp.nan)
    return Schedule(jnp.moveaxis(user, 0, -1), mask, listed.sum(0, dtype=jnp.int32), sum_rate)
