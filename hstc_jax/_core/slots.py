"""What is asked of a slot, checked once, and the sum rate of what a scheduler finds."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import batch_shape, float_dtype, per_user, real, weights_of, whole
from hstc_jax._core.derivatives import known_value
from hstc_jax._core.domains import LINK_SNR, MARGIN, RATE, SNR
from hstc_jax._core.elementary import LN2, accurate_divide, accurate_exp, accurate_log1p
from hstc_jax._core.shannon import capacity, required_snr

# To schedule: whole-dB SNRs meet targets with equality, and rounding must not turn those away.
_SLACK_ULPS = 4
# To recheck: a schedule found in float32 can fall to this share of its rate, and must be accepted.
NEARLY = 1 - 1e-5


class Request(NamedTuple):
    snr: Array
    rate: Array
    relay_snr: Array
    num_scheduled: Array | None
    weights: Array | None = None
    margin_db: Array | None = None

    @property
    def batch(self) -> tuple[int, ...]:
        return batch_shape(
            snr=self.snr.shape[:-1],
            rate=self.rate.shape,
            relay_snr=self.relay_snr.shape,
            num_scheduled=() if self.num_scheduled is None else self.num_scheduled.shape,
            rate_weights=() if self.weights is None else self.weights.shape[:-1],
            margin_db=() if self.margin_db is None else self.margin_db.shape,
        )

    @property
    def is_valid_target(self) -> Array:
        """Where all but the users' own values are good, if they have one rank."""
        valid = RATE.holds(self.rate) & LINK_SNR.holds(self.relay_snr)
        valid &= self.margin_db is None or MARGIN.holds(self.margin_db)
        return valid & (self.num_scheduled is None or self.num_scheduled >= 0)


REQUEST_NDIM = Request._make((1, 0, 0, 0, 1, 0))


def checked(
    snr: Any,
    rate: Any,
    relay_snr: Any,
    num_scheduled: Any,
    rate_weights: Any = None,
    margin_db: Any = None,
) -> Request:
    dtype = float_dtype(snr, rate, relay_snr, rate_weights, margin_db)
    snr = per_user("snr", snr, dtype, SNR)
    return Request(
        snr,
        real("rate", rate, dtype, RATE),
        real("relay_snr", relay_snr, dtype, LINK_SNR),
        None if num_scheduled is None else whole("num_scheduled", num_scheduled),
        weights_of(rate_weights, snr),
        None if margin_db is None else real("margin_db", margin_db, dtype, MARGIN),
    )


class Target(NamedTuple):
    """What is asked of a draw: an SINR for each user, and between `fewest` and `most` users.

    A user tolerates noise and interference of `inverse_sinr` times its SNR. With that at hand a
    search only adds and multiplies, which every device rounds alike.
    """

    sinr: Array
    inverse_sinr: Array
    fewest: Array
    most: Array
    relay_snr: Array
    valid: Array


def _slack(like: Array) -> float:
    return _SLACK_ULPS * float(jnp.finfo(like.dtype).eps)


def with_margin(sinr: Array, margin_db: Array | None) -> Array:
    if margin_db is None:
        return sinr
    return sinr * accurate_exp(margin_db * (math.log(10) / 10))


def target_sinr(rate: Array, margin_db: Array | None = None) -> Array:
    return with_margin(required_snr(rate) * (1 - _slack(rate)), margin_db)


def targets_carried(rate: Array, relay_snr: Array) -> Array:
    """How many times `rate` the satellite link can carry."""
    rate, link = lax.stop_gradient((rate, relay_snr))
    return accurate_divide(accurate_log1p(link), rate * (LN2 / (1 + _slack(rate))))


def target_of(request: Request) -> Target:
    """The target, still in the shape of its own arguments, which are usually scalars."""
    given = request.rate, request.relay_snr, request.num_scheduled, request.margin_db
    rank = max(x.ndim for x in given if x is not None)
    rate, relay_snr, asked, margin_db = jax.tree.map(
        lambda x: lax.broadcast_to_rank(x, rank) if x.ndim else x, given
    )
    valid = Request(request.snr, rate, relay_snr, asked, None, margin_db).is_valid_target
    sinr, carried = target_sinr(rate, margin_db), jnp.floor(targets_carried(rate, relay_snr))
    most = jnp.minimum(carried, request.snr.shape[-1]).astype(jnp.int32)
    fewest, most = (jnp.int32(0), most) if asked is None else (asked, jnp.minimum(most, asked))
    return Target(sinr, accurate_divide(1, sinr), fewest, most, relay_snr, valid)


class Found(NamedTuple):
    """A block's schedules with draws on the first axis."""

    order: Array
    mask: Array
    num_scheduled: Array
    total: Array
    valid: Array


def _masked_sum(snr: Array, mask: Array) -> Array:
    return jnp.where(mask, snr, 0).sum(-1)


def sum_rate(total: Array, relay_snr: Array, valid: Array) -> Array:
    return jnp.where(valid, capacity(jnp.where(total <= relay_snr, total, relay_snr)), jnp.nan)


def with_sum_rate(request: Request, found: Found) -> tuple[Array, Array, Array, Array]:
    """The fields of a `csi.Schedule`."""
    snr = jnp.broadcast_to(request.snr, found.mask.shape)
    total = known_value(_masked_sum, found.total, snr, found.mask)
    rate = sum_rate(total, jnp.broadcast_to(request.relay_snr, total.shape), found.valid)
    return found.order, found.mask, found.num_scheduled, rate
