"""The order in which the relay decodes on each fade."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import divide
from hstc_jax._core.rows import by_falling, least, of_each, over_first_axis
from hstc_jax._core.shannon import required_snr
from hstc_jax._model.parts import Relay
from hstc_jax._model.receiving import Signals, stage_sinr
from hstc_jax._model.whitening import Vectors, whitened


def in_decoding_order(relay: Relay, given: Signals, signals: Signals, receiver: Any) -> Signals:
    """The `signals` and the `receiver` are those of `against_unit_noise`, for the `given` ones."""
    if relay._keeps_order:
        return signals
    held = lax.stop_gradient(given)
    if relay.decoding == "best_order":
        return signals.taken(_best_order(relay, held, *lax.stop_gradient((signals, receiver))))
    priority = over_first_axis(jnp.add, held.snr.swapaxes(0, 1))[:, None] * (1 / held.snr.shape[1])
    if relay.decoding != "strongest_first":
        priority = _own_priority(relay.decoding, priority, held)
        unknown = jnp.where(jnp.isnan(priority) & (held.user >= 0), jnp.nan, 0)
        signals = signals._replace(target=signals.target + unknown)
    return signals.taken(_by_priority(priority, held))


def _by_priority(priority: Array, signals: Signals) -> Array:
    return by_falling(jnp.where((signals.user >= 0) & ~jnp.isnan(priority), priority, -jnp.inf))


def _own_priority(decoding: Any, snr: Array, signals: Signals) -> Array:
    each = jnp.broadcast_arrays(snr, signals.target, jnp.maximum(signals.user, 0))
    snr, rate, user = (jnp.moveaxis(x, 0, -1) for x in each)
    priority = jnp.asarray(decoding(snr, rate, user))
    if priority.shape != snr.shape or not jnp.issubdtype(priority.dtype, jnp.floating):
        raise ValueError(
            "decoding(snr, rate, user) must return a float priority for each user, in the shape of "
            f"snr, and not an order; it gave {priority.dtype} {priority.shape} for {snr.shape}"
        )
    return jnp.moveaxis(priority, -1, 0)


def _best_order(relay: Relay, given: Signals, signals: Signals, receiver: Any) -> Array:
    """It serves the users if any order does, because cancelling one lowers nobody's SINR."""
    needed = jnp.maximum(required_snr(signals.target), jnp.finfo(signals.target.dtype).eps)
    is_plain = signals.snr.shape[1] == 1 and relay.detector == "mmse"
    if is_plain and not isinstance(signals.channel, Vectors):
        return _by_priority(given.snr * (1 + divide(1, needed)), signals)

    def in_general(left: Array) -> Array:
        def of_user(user: Array) -> Array:
            place = lax.broadcasted_iota(jnp.int32, left.shape, 0)
            order = by_falling(jnp.where(place == user, 1, jnp.where(left, 0, 2)))
            sinr = stage_sinr(relay, signals.taken(order), receiver, False)
            return of_each(sinr, over_first_axis(jnp.add, (~left).astype(jnp.int32))[None])[0]

        return lax.map(of_user, jnp.arange(len(left), dtype=jnp.int32))

    is_quick = is_plain and receiver is None
    as_first = functools.partial(mmse_as_first, signals.channel) if is_quick else in_general
    arrays = signals.snr, needed, signals.user, *jax.tree.leaves(receiver)
    shape = jnp.broadcast_shapes(*(x[:, :1].shape for x in arrays))
    present = jnp.broadcast_to(signals.user >= 0, shape)
    return best_first(lambda left: divide(as_first(left), needed), present)


def best_first(margin_as_first: Callable[[Array], Array], present: Array) -> Array:
    """Always take the user with the best margin against those that are left; then -1."""
    users = lax.broadcasted_iota(jnp.int32, present.shape, 0)

    def take_best(left: Array, _: None) -> tuple[Array, Array]:
        best, value = least(jnp.where(left, -jnp.nan_to_num(margin_as_first(left)), jnp.inf))
        return left & (users != best[None]), jnp.where(value < jnp.inf, best, -1)

    return lax.scan(take_best, present, length=len(users))[1]


def _against_all(vectors: Vectors, joining: range) -> Array:
    """The powers, once those that are `joining` all interfere."""

    def add(index: Array, rest: Vectors) -> Vectors:
        return whitened(rest, rest.at(index))

    return lax.fori_loop(jnp.int32(joining.start), jnp.int32(joining.stop), add, vectors).power


def mmse_as_first(vectors: Vectors, left: Array) -> Array:
    """Each user's SINR s against all others that are `left`, from two forms, each exact at one end.

    With itself among the interference, its power is s/(1 + s). And the same steps on the transposed
    channel give 1/(1 + s), which is the diagonal of (I + Hᴴ·H)⁻¹.
    """
    vectors = jax.tree.map(lambda x: jnp.where(left[None], x, 0), vectors)
    antennas, users, *batch = vectors.real.shape
    index = (lax.broadcasted_iota(jnp.int32, (users, users, *batch), axis) for axis in (0, 1))
    identity = jnp.equal(*index).astype(vectors.real.dtype)
    parts = zip((identity, 0 * identity), vectors, strict=True)
    transposed = Vectors(*(jnp.concatenate([x, y.swapaxes(0, 1)], 1) for x, y in parts))
    error = _against_all(transposed, range(users, users + antennas))[:users]
    return divide(_against_all(vectors, range(users)), error)
