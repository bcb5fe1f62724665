"""What interferers do to an outage, through the Laplace transform of their total power I.

At the satellite, the link fails if its gain G is below y·(1 + I). That is the CDF of G/y − I at 1,
whose transform is a product. It is inverted along a hyperbola through the saddle point, as a
distribution's own CDF is, so a rare outage keeps its relative accuracy. The integrand dies out
towards the left, unless G is much steadier than I and it does so towards the right. Both ways are
tried.

At the relay, Rayleigh users under a random noise u are all decoded with c·E[exp(−s·u)], where
`rayleigh_users` gives c and s. Interferers make u = 1 + I, so they bring their transform.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.bisection import bisected
from hstc_jax._core.blocks import block_size, flatten, map_blocks, unflatten
from hstc_jax._core.elementary import divide, exp, expm1, log
from hstc_jax._core.part import shape_of
from hstc_jax._core.shannon import sum_after, sum_before
from hstc_jax._fading.gain import Gain, usable_gain
from hstc_jax._model.links import Link
from hstc_jax._solvers.outage.closed_forms import needed_sinr, safe_where
from hstc_jax._solvers.outage.rayleigh_users import eliminated, inverse
from hstc_jax._solvers.uplink import UPLINK_NDIM, Uplink
from hstc_jax.sic import Receiver

# Bits -> nodes and their spacing, and the estimated relative error past which a value is refused.
_RULES = {32: (96, 0.15), 64: (288, 0.08)}
WORST_ERROR = {32: 1e-3, 64: 1e-8}
_BEND = 0.4  # radians from the vertical
_BISECTIONS = 24
_FAINTEST = 1e-12  # an INR below this bounds no saddle point


def interferers_of(interference: Any) -> Gain | None:
    """A checked `Interference` as distributions with their own means, and the interferers last."""
    if interference is None:
        return None
    if interference.fading is None:
        return Gain(0.5 * interference.mean_inr)
    gain = usable_gain(interference.fading)[0]
    shape = jnp.broadcast_shapes(gain.b0.shape, interference.mean_inr.shape)
    gain, mean = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), (gain, interference.mean_inr))
    return gain.with_mean(mean)


def _tilted(distributions: Gain, tilt: Array) -> tuple[Array, Array]:
    """The mean of a sum of independent gains under each `tilt`, and the log of their joint MGF."""
    each = jax.tree.map(lambda x: x.reshape(-1, *[1] * tilt.ndim).astype(tilt.dtype), distributions)
    gain, log_mgf = each.tilted(tilt[None])
    return gain.mean.sum(0), log_mgf.sum(0)


def log_laplace(interferers: Gain | None, s: Array) -> Array:
    """log E[exp(−s·I)], for the interferers of one batch element."""
    return jnp.zeros_like(s) if interferers is None else _tilted(interferers, -s)[1]


def gain_cdf(link: Link, y: Array) -> Array:
    """P(G < y·(1 + I)) for a checked link that is not steady. `y` may have more axes in front."""
    if link.interference is None:
        return link.fading.cdf(y)
    distribution = None if link.fading is None else usable_gain(link.fading)[0]
    interferers = interferers_of(link.interference)
    batch = jnp.broadcast_shapes(y.shape, shape_of(link.fading), link.interference.shape)
    rows = jax.tree.map(lambda x: flatten(x, batch), (y, distribution))
    interferers = jax.tree.map(lambda x: flatten(x, batch, 1), interferers)
    width = 8 * _RULES[jnp.finfo(y.dtype).bits][0] * (1 + link.interference._count)
    each = jax.checkpoint(jax.vmap(_cdf_over_interference))
    return unflatten(map_blocks(each, block_size(width), *rows, interferers), batch)


def _cdf_over_interference(y: Array, distribution: Gain | None, interferers: Gain) -> Array:
    is_inside = (y > 0) & (y < jnp.inf)
    scale, bits = divide(1, jnp.where(is_inside, y, 1)), jnp.finfo(y.dtype).bits

    def exponent(s: Array, scale: Array, distribution: Gain | None, interferers: Gain) -> Array:
        """log E[exp(s·(1 + I − G/y))]."""
        tilt = -s * scale.astype(s.dtype)
        own = tilt if distribution is None else _tilted(distribution, tilt)[1]
        return s + own + _tilted(interferers, s)[1]

    held = lax.stop_gradient((scale, distribution, interferers))
    centre, width = _saddle(*held)
    count, spacing = _RULES[bits]
    v, bend = spacing * np.arange(count)[None], np.array([[_BEND], [-_BEND]])
    path = 2 * (1j * np.sinh(v) * np.cos(bend) - (np.cosh(v) - 1) * np.sin(bend))
    weight = 2 * (np.cosh(v) * np.cos(bend) + 1j * np.sinh(v) * np.sin(bend))
    weight *= np.where(v == 0, 0.5, 1) * spacing / math.pi
    dtype = np.result_type(y.dtype, np.complex64)
    s = centre.astype(dtype) + width.astype(dtype) * jnp.asarray(path, dtype)
    weight = divide(width.astype(dtype) * jnp.asarray(weight, dtype), s)

    # A path ends where its terms are smallest, as it may grow again far out.
    peak = exponent(centre, *held)
    size = exponent(s, *held).real - peak + log(jnp.abs(weight))
    size = jnp.where(jnp.isnan(size), jnp.inf, size)
    is_used = np.arange(count)[None] <= size.argmin(1)[:, None]
    s = jnp.where(is_used, s, s[:, :1])
    terms = exp(exponent(s, scale, distribution, interferers) - peak.astype(dtype)) * weight
    terms = jnp.where(is_used, terms.real, 0)
    total = terms.sum(1)

    # Halving the spacing squares the error, so every second node gives an estimate of it.
    rounding = float(jnp.finfo(y.dtype).eps) * (1 + jnp.abs(peak)) * jnp.abs(terms).sum(1)
    error = (2 * terms[:, ::2].sum(1) / total - 1) ** 2 + (rounding + exp(size.min(1))) / abs(total)
    error = lax.stop_gradient(jnp.where(jnp.isnan(error), jnp.inf, error))
    cdf = total[error.argmin()] * exp(peak)
    cdf = jnp.where(error.min() <= WORST_ERROR[bits], cdf, jnp.nan)
    cdf = jnp.where(exp(peak) == 0, 0, jnp.minimum(cdf, 1))  # Chernoff's bound underflows
    return jnp.where(is_inside, cdf, jnp.where(jnp.isnan(y), y, jnp.where(y > 0, 1, 0)))


def _saddle(scale: Array, distribution: Gain | None, interferers: Gain) -> tuple[Array, Array]:
    """Where the integrand is least on the real axis, and its width there. Nearby would do too."""
    pole = 1 / jnp.maximum(interferers.tail_length.max(), _FAINTEST)

    def slope(s: Array) -> Array:
        own = 1 if distribution is None else _tilted(distribution, -s * scale)[0]
        return 1 - own * scale + _tilted(interferers, s)[0] - 1 / s

    low, high = (jnp.full_like(pole + scale, end) for end in (-40, 10))
    logit = bisected(lambda x: ~(slope(pole * jax.nn.sigmoid(x)) > 0), low, high, _BISECTIONS)
    centre = pole * jax.nn.sigmoid(logit)
    curvature = jax.jvp(slope, (centre,), (centre,))[1] * centre
    return centre, jnp.minimum(centre * lax.rsqrt(curvature), pole - centre)


class Probability(NamedTuple):
    """log c and s, for one batch element. `weights` are y, with Mᵀ·y = 1/`mean` and s = g·y.

    The estimates of the channels hold the share `known` of their power, and the rest is in `noise`.
    """

    log_constant: Array
    slope: Array
    weights: Array
    noise: Array
    known: Array

    @classmethod
    def of(cls, mean: Array, sinr: Array, receiver: Receiver) -> Self:
        noise = 1 + receiver.estimation_error * mean.sum()
        slope, gathered, each = eliminated((mean, sinr), jnp.zeros_like(noise), receiver)
        later, earlier = 1 + receiver.distortion, receiver.residual + receiver.distortion
        weights = inverse(mean) + later * sum_before(each) + earlier * sum_after(each)
        return cls(-gathered, slope, weights, noise, 1 - receiver.estimation_error)

    def log_under(self, interferers: Gain | None, scale: Any = 1, added: Any = 0) -> Array:
        """With the noise and the interferers times `scale`, and then some noise `added`."""
        slope = divide(self.slope, self.known)
        by_noise = self.log_constant - slope * (self.noise * scale + added)
        return by_noise + log_laplace(interferers, slope * scale)


def outage_of_rows(
    outage: Callable[..., Array],
    width: int,
    uplink: Uplink,
    interference: Any,
    each: bool,
    *more: Any,
) -> Array:
    """`outage(mean, sinr, receiver, interferers, *more)` for every batch element, in blocks.

    With `each` it is for each place, where the later users need nothing. It is 1 where no SNRs at
    all can meet the targets. One element holds about `width` numbers.
    """
    zero, batch = jnp.zeros_like(uplink.rate, shape=()), uplink.batch
    if uplink.receiver is None:
        uplink = uplink._replace(receiver=Receiver._unchecked(zero, zero, zero))
    uplink, places = uplink.spread(), jnp.arange(uplink.num_users, dtype=jnp.int32)

    def one(last: Array, uplink: Uplink, *rest: Any) -> Array:
        def arguments(uplink: Uplink) -> tuple[Array, Array, Any]:
            sinr = jnp.where(places <= last, needed_sinr(uplink), 0)
            return jnp.where(uplink.present, uplink.mean_snr, 0), sinr, uplink.receiver

        probability = Probability.of(*arguments(lax.stop_gradient(uplink)))
        hopeless = ~jnp.isfinite(probability.slope + probability.log_constant)
        hopeless |= (probability.known == 0) & (probability.slope > 0)
        return jnp.where(hopeless, 1, outage(*arguments(safe_where(hopeless, uplink)), *rest))

    each_row = uplink, interferers_of(interference), *more
    axes = jax.tree.broadcast((UPLINK_NDIM, 1, *[0] * len(more)), each_row)
    rows = jax.tree.map(lambda x, own: flatten(x, batch, own), each_row, axes)

    def up_to(last: Array) -> Array:
        on_block = jax.checkpoint(jax.vmap(functools.partial(one, last)))
        return unflatten(map_blocks(on_block, block_size(width), *rows), batch)

    if not each:
        return up_to(places[-1])
    return jnp.where(uplink.present, jnp.moveaxis(lax.map(up_to, places), 0, -1), 0)


def interfered_outage(uplink: Uplink, interference: Any, each: bool) -> Array:
    """The first hop's, with a checked `Interference` at the relay."""

    def outage(mean: Array, sinr: Array, receiver: Receiver, interferers: Gain) -> Array:
        return 0 - expm1(Probability.of(mean, sinr, receiver).log_under(interferers))

    return outage_of_rows(outage, 8 * uplink.num_users, uplink, interference, each)
