"""One relay's outage in any model, by importance sampling, with a gradient in every field.

A field can change the outage P in three ways, and the gradient adds up an estimate of each.

- It makes some fades likelier. That is the score function: E[(lost − P)·∂ log density].
- It moves the `headroom` h of a given fade, as the rate does. That is −E[δ(h)·∂h]. A narrow kernel
  stands for δ, so this has a bias, though a negligible one where the outage is smooth in h.
- It changes the order that the relay chooses. A small random change in what the order sees shows
  how much that matters.

Fades whose density is unknown move along their own sample paths, and count in the last two.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.blocks import block_size, each_row, flatten, known_size, map_blocks, unflatten
from hstc_jax._core.derivatives import first_order_only, refuse_derivative, with_derivative_of
from hstc_jax._core.elementary import divide, exp, log
from hstc_jax._core.estimates import RULE_OF_THREE, Estimate, effective_trials
from hstc_jax._core.streams import SPARE_STREAM, Streams, cipher_key
from hstc_jax._core.trials import FEW_EVENTS, Mean, folded, mean_of, over_both_hops, trials_at_once
from hstc_jax._model.decoding import headroom, signals_of
from hstc_jax._model.importance import Mixture, fitted_mixture, tilts_reach_every_failure
from hstc_jax._model.links import OwnLink
from hstc_jax._model.own_distribution import OwnDistribution
from hstc_jax._model.parts import Model
from hstc_jax._model.sampling import Fades
from hstc_jax._model.simulation import floats_per_trial

_MIN_AT_ONCE = 64
_IN_WINDOW = 8  # at most one trial in so many is differentiated


class _Plan(NamedTuple):
    """What the gradient takes from the estimate. `width` is the kernel's, in headroom."""

    words: Array
    mixture: Mixture
    outage: Array
    width: Array


def sampled_outage(
    words: Array, model: Model, user: Array | None, trials: int, replicates: int = 1
) -> Estimate:
    """For a checked model's users, whom `user` names, or silences by -1.

    `words` is (*batch, 3) random integers, so that each batch element has a stream of its own. The
    kernel narrows for all the `replicates` that will be averaged, as its bias would stay.
    """
    if (
        model.users.antennas == 1
    ):  # with no beam to go stale, ageing leaves the distribution as it is
        model = model._with(users=model.users._with(correlation=None))
    model, refusals = _without_hidden_fields(model._with(num_relays=1))
    numbers = floats_per_trial(model)
    size = max(trials_at_once(trials, (numbers,)), min(trials, _MIN_AT_ONCE))
    one, batch = functools.partial(_estimate, trials, size, replicates), words.shape[:-1]
    if batch:
        words = flatten(words, batch, 1)
        known_size("a simulation or an estimate", len(words))
        rows = words, model._in_rows(batch), None if user is None else flatten(user, batch, 1)
        on_block = functools.partial(each_row, one)
        found = unflatten(map_blocks(on_block, block_size(8 * numbers * size), *rows), batch)
    else:
        found = one(words, model, user)
    return jax.tree.map(lambda x: x if x.dtype == bool else x + refusals, found)


def hidden_fields(model: Model) -> dict[str, str]:
    """Those that act inside a user's own random code, with the reason.

    A sampler's slope would miss a parameter that weighs a random choice, as in a mixture.
    """
    distributions = {name: _field(model, name) for name in _LAWS}
    if isinstance(model.link, OwnLink):
        distributions["link"] = distributions.pop("link.fading")
    own = {
        name: distribution
        for name, distribution in distributions.items()
        if isinstance(distribution, OwnDistribution)
    }
    found = {
        name: "it has no cdf" for name, distribution in own.items() if not distribution.has("cdf")
    }
    if "users.fading" in own and model.users.correlation is not None and model.users.antennas > 1:
        reason = "the beams go stale by your own age method"
        found |= {"users.fading": reason, "users.correlation": reason}
    return found


_LAWS = ("users.fading", "link.fading", "relay.interference.fading", "link.interference.fading")


def _field(model: Any, name: str) -> Any:
    return functools.reduce(lambda part, x: getattr(part, x, None), name.split("."), model)


def _without_hidden_fields(model: Model) -> tuple[Model, Array]:
    """Also a 0, whose derivative in any of them is an error."""
    zero = total = jnp.zeros((), model.users.rate.dtype)
    for name, reason in hidden_fields(model).items():
        words = (
            f"estimate_outage has no derivative in {name}, as {reason}. Differentiate other "
            "fields through net.replace, or use estimate_gradient"
        )
        total += refuse_derivative(words, zero, _field(model, name))
        *path, last = name.split(".")
        model = model._with_at(path, **{last: lax.stop_gradient(_field(model, name))})
    return model, total


def _estimate(
    trials: int, size: int, replicates: int, words: Array, model: Model, user: Array | None
) -> Estimate:
    held, zero = lax.stop_gradient(model), jnp.zeros_like(model.users.rate, shape=())
    words = jax.random.bits(cipher_key(*words, SPARE_STREAM), (3, 3), jnp.uint32)
    mixture = fitted_mixture(held, user, cipher_key(*words[0], 0), trials)

    def each_trial(key: Array) -> Array:
        """Its loss, and its distance from the threshold on either side."""
        sample, weight = mixture.drawn(held, key, size)
        room = headroom(held, sample.fades, user)[0]
        lost = jnp.where(jnp.isnan(room), room, (room < 0).astype(room.dtype))
        return (weight[None] * jnp.stack([lost, -room * lost, room * (1 - lost)])).T

    means = mean_of(each_trial, words[1], trials, size, jnp.stack([zero] * 3))
    (outage, below, above), lost = means.value, Mean(*(x[0] for x in means[:3]))
    events = effective_trials(outage, lost.stderr, trials)
    distance = jnp.fmin(divide(below, outage), divide(above, jnp.abs(1 - outage)))
    width = jnp.maximum(distance, 1e-3) * jnp.minimum(
        2 * lax.rsqrt(jnp.sqrt(events * replicates)), 0.4
    )

    # What the tilts cannot reach, only the plain trials can rule out.
    plain_trials = mixture.shares[0] * trials
    is_sure = events >= FEW_EVENTS
    is_sure &= tilts_reach_every_failure(held) | (outage * plain_trials >= FEW_EVENTS)
    unseen = jnp.where(is_sure, 0, divide(RULE_OF_THREE, plain_trials))

    plan = _Plan(words[2], mixture, outage, width)
    value = with_derivative_of(functools.partial(_slope, trials, size), outage, (model, user, plan))
    return over_both_hops(lost._replace(value=value, unseen=unseen), trials, zero, zero + 1)


def _slope(trials: int, size: int, _: Array, held: Any, moved: Any) -> Array:
    """A number with the outage's first derivatives, from trials of its own."""
    (model, *_), (still, user, plan), blocks = moved, held, -(-trials // size)

    def on_block(key: Array) -> Array:
        sample, weight = plan.mixture.drawn(model, key, size)
        fades = lax.stop_gradient(sample.fades)
        room = headroom(still, fades, user)[0]
        lost = (room < 0).astype(room.dtype)
        terms = (lost - plan.outage) * sample.log_density(model)
        if callable(model.relay.decoding) or model.relay.decoding == "strongest_first":
            reordered, score = _reordered(Streams(key)[8], model, sample.fades, user, plan.width)
            terms += (reordered.astype(room.dtype) - lost) * score
        crossing = _crossing(model, sample.fades, user, divide(room, plan.width), weight)
        return ((weight * terms).sum() + divide(crossing, plan.width))[None]

    zero = jnp.zeros_like(plan.outage)
    total = folded(on_block, plan.words, blocks, 1, lambda total, x, _: total + x[0], zero)
    return first_order_only("estimate_outage", total * (1 / (blocks * size)), still)


def _crossing(model: Model, fades: Fades, user: Any, distance: Array, weight: Array) -> Array:
    """−Σ weight·K(distance)·headroom, for the fourth-order kernel K of least variance."""
    is_near, size = jnp.abs(distance) < 1, len(distance)
    most, count = max(size // _IN_WINDOW, min(size, _MIN_AT_ONCE)), is_near.sum(dtype=jnp.int32)
    near = jnp.nonzero(is_near, size=most, fill_value=jnp.abs(distance).argmin())[0]
    # The trials are alike, so the first of them stand for any that find no room.
    share = jnp.maximum(count.astype(weight.dtype) / most, 1)
    share = jnp.where(jnp.arange(most, dtype=jnp.int32) < count, share, 0)
    kernel = share * weight[near] * (9 - 15 * distance[near] ** 2) / 8

    def taken(values: Any, axis: int) -> Any:
        return None if values is None else jnp.take(values, near, axis, mode="clip")

    fades = Fades(taken(fades.users, 2), taken(fades.link, 3), None, taken(fades.interference, 2))
    return -(kernel * headroom(model, fades, user, differentiable=True)[0]).sum()


def _reordered(
    key: Array, model: Model, fades: Fades, user: Array | None, width: Array
) -> tuple[Array, Array]:
    """Whether each trial fails if its order is chosen on nudged values, and the nudges' score.

    An order of a user's own also sees the rates, and every second trial nudges those.
    """
    signals, decoding = signals_of(model, fades, user), model.relay.decoding
    seen = [signals.snr.mean(1, keepdims=True), signals.target][: 1 + callable(decoding)]
    seen = [jnp.moveaxis(x, 0, -1) for x in jnp.broadcast_arrays(*seen)]
    signs = jax.random.rademacher(key, seen[0].shape, width.dtype)
    turn = lax.broadcasted_iota(jnp.int32, signs.shape, 2) % len(seen)
    nudges = [jnp.where(turn == i, signs * (width / 2), 0) for i in range(len(seen))]

    def nudged(snr: Array, rate: Array, user: Array) -> Array:
        snr *= exp(nudges[0])
        return decoding(snr, rate * exp(nudges[1]), user) if callable(decoding) else snr

    held, fades = lax.stop_gradient((model, fades))
    room = headroom(held._with_at(["relay"], decoding=nudged), fades, user)[0]
    score: Any = sum(x * log(jnp.where(y > 0, y, 1)) for x, y in zip(nudges, seen, strict=True))
    return room < 0, divide(len(seen) * score.sum(-1)[0, 0], (width / 2) ** 2)
