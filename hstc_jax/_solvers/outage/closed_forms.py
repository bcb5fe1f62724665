"""The probability that the relay decodes every user, as a logarithm, for any closed form."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.blocks import block_size, flatten, is_small, map_blocks, unflatten
from hstc_jax._core.derivatives import with_derivative_of
from hstc_jax._core.elementary import divide
from hstc_jax._solvers.outage import nakagami_users, rayleigh_users
from hstc_jax._solvers.outage.first_hop import UNROLLED
from hstc_jax._solvers.uplink import Uplink, bounded_snr

# Written out, the recursion is one pass over memory. Fewer rows would not repay the compiling.
_MIN_IN_ONE_PASS = 2**14


def _needed(target: Array, receiver: Any) -> Array:
    sinr = bounded_snr(target)
    if receiver is None:
        return sinr
    sinr, distortion = jnp.broadcast_arrays(sinr, receiver.distortion)
    room = 1 - sinr * distortion
    return jnp.where(room > 0, divide(sinr, room), jnp.inf)


def needed_sinr(uplink: Uplink) -> Array:
    """What each user needs against all but its own distortion, or inf if that alone is too much."""
    return _needed(uplink.targets(), jax.tree.map(lambda x: x[..., None], uplink.receiver))


def noise_of(receiver: Any, total_mean: Array, thermal: float = 1) -> Array:
    """The noise that does the same harm as the `thermal` one and the estimation error."""
    if receiver is None:
        return jnp.full_like(total_mean, thermal)
    error, total_mean = jnp.broadcast_arrays(receiver.estimation_error, total_mean)
    return divide(thermal + error * total_mean, 1 - error)


def log_probability_of(
    mean: Array, sinr: Array, shapes: Any, receiver: Any, thermal: float = 1
) -> Array:
    """Users are on the first axis, and one of mean 0 is absent. NaN stands for no probability."""
    noise = noise_of(receiver, mean.sum(0), thermal)
    if shapes is None:
        return rayleigh_users.log_probability((mean, sinr), noise, receiver)
    lam, m = rayleigh_users.inverse(mean), jnp.maximum(shapes.m, 1).astype(mean.dtype)
    return nakagami_users.log_probability(mean, lam, sinr, m, noise, shapes.most)


def width_of(users: int, shapes: Any) -> int:
    """About how many numbers `log_probability_of` holds for one batch element."""
    return 4 * users if shapes is None else 8 * users * shapes.most


def _in_blocks(uplink: Uplink, decoded: Array | None, thermal: float) -> Array:
    batch, count = uplink.batch, uplink.num_users
    mean, sinr = jnp.where(uplink.present, uplink.mean_snr, 0), needed_sinr(uplink)
    if decoded is not None:
        sinr = jnp.where(jnp.arange(count, dtype=jnp.int32) <= decoded, sinr, 0)

    def on_block(each: Any, receiver: Any) -> Array:
        mean, sinr, shapes = jax.tree.map(jnp.transpose, each)
        return log_probability_of(mean, sinr, shapes, receiver, thermal)

    each = jax.tree.map(lambda x: flatten(x, batch, 1), (mean, sinr, uplink.users))
    receiver = jax.tree.map(lambda x: flatten(x, batch), uplink.receiver)
    size = block_size(width_of(count, uplink.users))
    function = on_block if is_small(math.prod(batch), size) else jax.checkpoint(on_block)
    return unflatten(map_blocks(function, size, each, receiver), batch)


def _in_one_pass(uplink: Uplink, decoded: Array | None, thermal: float) -> Array:
    """For Rayleigh users. Each is sliced out before any arithmetic, so that all of it fuses."""
    batch, users = uplink.batch, []
    receiver = jax.tree.map(lambda x: jnp.broadcast_to(x, batch), uplink.receiver)
    for k in range(uplink.num_users):
        weight = 1 if uplink.weights is None else uplink.weights[..., k]
        sinr = _needed(jnp.multiply(*jnp.broadcast_arrays(uplink.rate, weight)), uplink.receiver)
        sinr = sinr if decoded is None else jnp.where(k <= decoded, sinr, 0)
        user, here = (uplink.mean_snr[..., k], sinr), uplink.mask is None or uplink.mask[..., k]
        users.append(tuple(jnp.broadcast_to(jnp.where(here, x, 0), batch) for x in user))
    total = functools.reduce(jnp.add, (mean for mean, _ in users))
    return rayleigh_users.log_probability(users, noise_of(receiver, total, thermal), receiver)


def safe_where(hopeless: Array, uplink: Uplink) -> Uplink:
    """The uplink, with arguments that give finite derivatives where nobody can be decoded."""
    # At a rate of 0, even a receiver that hears nothing succeeds.
    hopeless |= jnp.isinf(noise_of(uplink.receiver, jnp.zeros_like(hopeless, uplink.rate.dtype)))
    receiver = jax.tree.map(lambda x: jnp.where(hopeless, 0, x), uplink.receiver)
    return uplink._replace(rate=jnp.where(hopeless, 0, uplink.rate), receiver=receiver)


def log_probability(
    uplink: Uplink, decoded: Array | None = None, thermal: float = 1, *, tiny: bool = False
) -> Array:
    """The log probability for all users, or those up to the place `decoded`, under `thermal` noise.

    Without `tiny`, it may be -inf where the probability underflows.
    """
    batch, uplink = uplink.batch, uplink._replace(link=None)
    if uplink.batch != batch:  # only the link gave it some axes
        uplink = uplink._replace(rate=jnp.broadcast_to(uplink.rate, batch))
    many = not is_small(math.prod(batch), _MIN_IN_ONE_PASS - 1) and not tiny
    short = uplink.users is None and uplink.num_users <= UNROLLED
    compute = _in_one_pass if many and short else _in_blocks

    def near(value: Array, _: Any, moved: Any) -> Array:
        uplink, decoded = moved
        hopeless = ~(value > -jnp.sqrt(jnp.finfo(value.dtype).max))
        uplink = safe_where(hopeless, uplink)
        if uplink.users is not None:  # the Nakagami form is 0/0 at a rate of 0, but has a limit
            beside = (uplink.rate == 0).astype(value.dtype) * jnp.finfo(value.dtype).eps
            uplink = uplink._replace(rate=uplink.rate + beside)
        return jnp.where(hopeless, 0, _in_blocks(uplink, decoded, thermal))

    found = compute(lax.stop_gradient(uplink), decoded, thermal)
    found = jnp.where(uplink.valid(), jnp.where(jnp.isnan(found), -jnp.inf, found), jnp.nan)
    return with_derivative_of(near, found, (uplink, decoded))


def log_probability_by_user(uplink: Uplink) -> Array:
    """For each user, that it and all before it are decoded. The later ones then need nothing."""
    places = jnp.arange(uplink.num_users, dtype=jnp.int32)
    up_to = jax.checkpoint(functools.partial(log_probability, uplink))
    found = jnp.moveaxis(lax.map(up_to, places), 0, -1)
    return jnp.where(jnp.broadcast_to(uplink.present, found.shape) | jnp.isnan(found), found, 0)
