"""Whose messages reach the satellite, for given fades and a given list of users."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.domains import joint_work
from hstc_jax._core.elementary import divide
from hstc_jax._core.rows import least, lowest, materialised, of_each, over_first_axis, running
from hstc_jax._core.shannon import capacity, carried, effective_snr, required_snr
from hstc_jax._core.slots import NEARLY, target_sinr
from hstc_jax._model.joint import joint_sinr
from hstc_jax._model.ordering import in_decoding_order
from hstc_jax._model.parts import Model, Relay
from hstc_jax._model.receiving import Background, Signals, against_unit_noise, stage_sinr
from hstc_jax._model.sampling import Fades
from hstc_jax._model.whitening import Vectors


def total(values: Array) -> Array:
    """Over the places, whose axis stays."""
    return over_first_axis(jnp.add, values)[None]


def places_first(values: Array, rank: int) -> Array:
    """From (..., places) to the layout of `Signals`, which has this `rank`."""
    return jnp.moveaxis(lax.broadcast_to_rank(values, rank), -1, 0)


def signals_of(model: Model, fades: Fades, user: Array | None = None) -> Signals:
    """The model's users as they stand. `user` names each, and is -1 for one that is silent."""
    is_vector = jnp.iscomplexobj(fades.users)
    rank, count = fades.users.ndim - is_vector, model.num_users
    name = places_first(jnp.arange(count, dtype=jnp.int32) if user is None else user, rank)

    def of_listed(values: Array) -> Array:
        values = places_first(values, rank)
        values = jnp.broadcast_to(values, (count, *values.shape[1:]))
        return values if user is None else jnp.where(name >= 0, values, 0)

    def channel_of(values: Array, lay_out: Callable[[Array], Array]) -> Any:
        if not is_vector:
            return lay_out(values)
        return Vectors(*(jax.vmap(lay_out, -1)(x) for x in (values.real, values.imag)))

    background = Background()
    if model.relay.interference is not None:
        interferers = channel_of(fades.interference, lambda x: places_first(x, rank))
        background = Background(
            interferers, total(places_first(model.relay.interference.mean_inr, rank))
        )
    if not model._hops_are_independent:
        noise = model.link._noise(lax.broadcast_to_rank(undistorted_snr(model, fades), rank))
        background = background._replace(link=noise)
    mean_snr = model.users.mean_snr * model.users.antennas  # as each of its channels is estimated
    each = of_listed(model._targets()), of_listed(mean_snr), channel_of(fades.users, of_listed)
    return Signals(name, *each, background)


def best_satellite(model: Model, fades: Fades) -> tuple[Array, Array]:
    """(relays, *batch): the one that each relay reaches best, and whether any SNR is NaN."""
    best, merit = least(-lax.stop_gradient(effective_snr(model.link._useful_snr(fades.link))))
    return best, jnp.isnan(merit)


def _to_best_satellite(model: Model, fades: Fades, measure: Callable[[Array], Array]) -> Array:
    """(blocks, relays, *batch): a rising `measure` of the SNR of each relay's best link."""
    if model.link.is_steady:
        return measure(jnp.asarray(model.link.power))[None]
    snr = measure(fades.link)
    if len(snr) == 1 or snr.shape[1] == 1:
        return over_first_axis(jnp.maximum, snr.swapaxes(0, 1))
    best, is_bad = best_satellite(model, fades)
    return jnp.where(is_bad[None], jnp.nan, of_each(snr, best[None])[:, 0])


def undistorted_snr(model: Model, fades: Fades) -> Array:
    return _to_best_satellite(model, fades, lambda snr: snr)


def useful_snr(model: Model, fades: Fades) -> Array:
    return _to_best_satellite(model, fades, model.link._useful_snr)


def link_snr(model: Model, fades: Fades) -> Array | None:
    """(relays, *batch): the SNR whose capacity caps the users' rates, if the link has one."""
    return None if model.link is None else model.link._limit(useful_snr(model, fades))


def floats_per_draw(model: Model, places: int) -> int:
    """About how many one relay's decoder holds for so many users, to size blocks of work by."""
    relay, blocks = model.relay, model.num_blocks
    sets = joint_work(places, relay.antennas, blocks) if relay.decoding == "joint" else 0
    interferers = 0 if relay.interference is None else relay.interference._count
    return blocks * relay.antennas * (places + interferers + sets)


class Received(NamedTuple):
    """The first hop, by place in decoding order. Each user has 1/`turns` of the time."""

    user: Array
    target: Array
    sinr: Array
    turns: Array | None

    @property
    def rate(self) -> Array:
        return (
            capacity(self.sinr) if self.turns is None else divide(capacity(self.sinr), self.turns)
        )

    @property
    def rate_while_sending(self) -> Array:
        return self.target if self.turns is None else self.target * self.turns

    def needed(self, margin_db: Array | None = None) -> Array:
        """The SINR that a scheduler asks of each. It is never 0, so an absent user never fits."""
        needed = target_sinr(self.rate_while_sending, margin_db)
        return jnp.maximum(needed, jnp.finfo(needed.dtype).tiny)

    def margin(self, margin_db: Array | None = None) -> Array:
        """The least ratio of a user's SINR to what it needs. The axis of places goes."""
        return lowest(jnp.where(self.user >= 0, divide(self.sinr, self.needed(margin_db)), jnp.inf))


def receive(relay: Relay, signals: Signals, *, differentiable: bool = False) -> Received:
    given, (signals, receiver) = signals, against_unit_noise(relay, signals, differentiable)
    signals, alone = (
        in_decoding_order(relay, given, signals, receiver),
        relay.decoding == "orthogonal",
    )
    if relay.decoding == "joint":
        sinr = joint_sinr(signals, receiver, differentiable)
    else:
        sinr = stage_sinr(relay, signals, receiver, differentiable)
    turns = jnp.maximum(total((signals.user >= 0).astype(sinr.dtype)), 1) if alone else None
    return Received(signals.user, signals.target, sinr, turns)


class Outcome(NamedTuple):
    """By place, in the layout of `Signals`. The last four have one place, which speaks for all."""

    user: Array
    target: Array
    sinr: Array
    rate: Array
    delivered: Array
    relay_fails: Array
    link_fails: Array
    sum_rate: Array
    is_valid: Array


def _threshold(rate: Array) -> Array:
    """The SNR to compare with. It is stored, or a CPU would work it out again for every draw."""
    return materialised(required_snr, lax.stop_gradient(rate))


def _load_on_link(model: Model, target: Array, nearly: float) -> Array:
    """The rate that carries each place's message. A steady link takes them one after another."""
    is_steady = model.link.is_steady
    return running(jnp.add, target) * NEARLY if is_steady else total(target) * nearly


def headroom(model: Model, fades: Fades, user: Array | None, differentiable: bool = False) -> Array:
    """(relays, *batch): the least (SINR − needed)/(SINR + needed), over the users and the link.

    It lies between −1 and 1, and is negative on just the fades where `decode` loses a message.
    """

    def relative(snr: Array, needed: Array) -> Array:
        snr, needed = jnp.broadcast_arrays(snr, needed)
        is_sure = (needed == 0) | jnp.isinf(snr + needed)
        has, needs = (jnp.where(is_sure, 1, x) for x in (snr, needed))
        verdict = jnp.where(jnp.isnan(snr), snr, jnp.where(snr < needed, -1, 1))
        return jnp.where(is_sure, verdict, divide(has - needs, has + needs))

    received = receive(model.relay, signals_of(model, fades, user), differentiable=differentiable)
    room = lowest(relative(received.sinr, required_snr(received.rate_while_sending)))[0]
    if (link := link_snr(model, fades)) is None:
        return room
    link = lax.broadcast_to_rank(link, room.ndim)
    onward = relative(link, required_snr(_load_on_link(model, received.target, 1)[-1, 0]))
    return jnp.minimum(room, jnp.where(onward < 0, -1, 1) if model.link.is_steady else onward)


def decode(
    model: Model,
    signals: Signals,
    link: Array | None,
    *,
    nearly: float = NEARLY,
    differentiable: bool = False,
) -> Outcome:
    """At every relay. A user passes at `nearly` its rate, and a failure ends cancellation."""
    received = receive(model.relay, signals, differentiable=differentiable)
    user, target, sinr, _ = received
    listed, failed = user >= 0, sinr < _threshold(received.rate_while_sending * nearly)
    decoded = listed & ~(running(jnp.logical_or, failed) if model.relay._cancels else failed)
    is_valid = ~jnp.isnan(total(sinr + target))

    no_room = link_fails = jnp.zeros_like(is_valid)
    if link is not None:
        link = lax.broadcast_to_rank(link, sinr.ndim)
        no_room = link < _threshold(_load_on_link(model, target, nearly))
        link_fails, is_valid = no_room[-1:], is_valid & (link >= 0)
    rates = target, received.rate, carried(total(received.rate), link)
    target, rate, sum_rate = map(model._over_the_slot, rates)
    each = sinr, rate, decoded & ~no_room
    relay_fails = over_first_axis(jnp.logical_or, failed)[None]
    return Outcome(user, target, *each, relay_fails, link_fails, sum_rate, is_valid)


def over_all_paths(outcomes: Sequence[Outcome]) -> Outcome:
    """With the relays of one path after those of another."""
    if len(outcomes) == 1:
        return outcomes[0]
    relays = [max(x.shape[2] for x in outcome) for outcome in outcomes]

    def joined(*fields: Array) -> Array:
        places, _, _, *batch = jnp.broadcast_shapes(*(x[:, :, :1].shape for x in fields))
        pairs = zip(fields, relays, strict=True)
        return jnp.concatenate([jnp.broadcast_to(x, (places, 1, n, *batch)) for x, n in pairs], 2)

    return jax.tree.map(joined, *outcomes)


def at_best_relay(outcome: Outcome) -> Outcome:
    """The relay that delivers the most carries the slot. The axes of blocks and relays go."""
    if max(x.shape[2] for x in outcome) > 1:
        goodput = total(jnp.where(outcome.delivered, outcome.target, 0))
        is_best = goodput >= goodput.max(2, keepdims=True) * NEARLY
        best = least(lax.stop_gradient(jnp.where(is_best, -outcome.sum_rate, jnp.inf))[0, 0])[0]
        is_valid = outcome.is_valid.all(2, keepdims=True)
        outcome = Outcome(*(of_each(x, best[None]) for x in outcome))._replace(is_valid=is_valid)
    return Outcome(*(x[:, 0, 0] for x in outcome))
