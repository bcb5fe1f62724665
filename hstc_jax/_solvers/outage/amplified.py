"""The exact outage of Rayleigh users through an amplifying relay.

The relay sends each user at w = 1 + κ₁² times its power. The link's distortion adds w·κ₂² to every
entry of the matrix A, and scales the noise by 1 + κ₂². An SNR of G then adds w/G to A, and 1/G to
that scale. This is a change of rank one, so the probability of success follows from two solutions
for G = ∞: y for the users' means, with the slope s, and z for means of 1, with the slope G₀/w. No
SNRs meet the targets below G₀. At G = G₀ + δ, with b_k = w·s·z_k/y_k, it is

    S(δ) = c·E[exp(−s·u·((1 + κ₂²)·(1 + G₀/δ) + 1/δ))]·(1 + G₀/δ) / Π_k (1 + b_k/δ).

With a fixed gain, G only adds noise, and G₀ = 0. Either way S is the CDF of the SNR that the users
ask of the link, so with the link's own CDF F the outage is 1 − S(∞) + ∫ F(G₀ + δ) dS(δ). All its
terms are positive. The trapezoid rule in log δ converges exponentially, however far the scales lie
apart.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.derivatives import with_derivative_of
from hstc_jax._core.elementary import divide, exp, expm1, log, log1p
from hstc_jax._core.rows import over_first_axis
from hstc_jax._fading.gain import usable_gain
from hstc_jax._model.links import Link
from hstc_jax._model.parts import Model
from hstc_jax._solvers.outage.interference import (
    WORST_ERROR,
    Probability,
    gain_cdf,
    interferers_of,
    outage_of_rows,
)
from hstc_jax._solvers.uplink import Uplink
from hstc_jax.sic import Receiver

# Bits -> the nodes, those that one polynomial passes through, and what is negligible beside 1.
_TABLE_RULES = {32: (128, 6, 1e-7), 64: (384, 8, 1e-13)}


def _asinh(x: Array) -> Array:
    sign = jnp.where(x < 0, -1, 1).astype(x.dtype)
    return sign * log1p(sign * x + divide(x * x, 1 + jnp.sqrt(1 + x * x)))


class Scales(NamedTuple):
    """Of one distribution, which begins at `start` in the table. All but `spread` are log gains.

    `spread` is twice its standard deviation over its mean, or 1 if that is less. Below the `bottom`
    F is a power of this `order`, and above the `top` it is 1.
    """

    start: Array
    bottom: Array
    centre: Array
    top: Array
    spread: Array
    order: Array

    def _warped(self, log_gain: Array) -> Array:
        return _asinh(divide(log_gain - self.centre, self.spread))


class Table(NamedTuple):
    """The CDF of a link's gain as a table, for an integral that reads it at many points.

    It holds log F at nodes that are even in asinh((log y − centre)/spread). They crowd where the
    distribution has its mass, and thin out where F is a power of y. A polynomial through the
    nearest gives the rest.
    """

    log_cdf: Array
    scales: Scales

    @classmethod
    def of(cls, link: Link) -> Self:
        """Its `scales` have the shape of the link's fading, so a grid of powers shares it."""
        gain, interferers = usable_gain(link.fading)[0], interferers_of(link.interference)
        loss = 1 if interferers is None else 1 + interferers.mean.sum(-1)
        shape = jnp.broadcast_shapes(gain.b0.shape, jnp.shape(loss))
        order = jnp.ones_like(gain.b0) if gain.order is None else gain.order
        given = order, *lax.stop_gradient((gain, loss))
        order, gain, loss = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), given)
        count, _, negligible = _TABLE_RULES[jnp.finfo(order.dtype).bits]

        zero = jnp.zeros_like(order)
        mean, variance = jax.jvp(lambda tilt: gain.tilted(tilt)[0].mean, (zero,), (zero + 1,))
        deviation, loss = jnp.sqrt(variance), loss.astype(zero.dtype)
        scales = Scales(
            count * jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape),
            log(negligible * divide(gain.b0**2, mean * loss)),
            log(divide(mean, loss)),
            log(mean + 8 * deviation - math.log(negligible) * gain.tail_length),
            jnp.minimum(divide(2 * deviation, mean), 1),
            order,
        )
        first, last = (scales._warped(x)[None] for x in (scales.bottom, scales.top))
        nodes = lax.broadcasted_iota(zero.dtype, (count, *shape), 0) * (1 / (count - 1))
        growth = exp(first + (last - first) * nodes)
        points = exp(scales.centre[None] + scales.spread[None] * 0.5 * (growth - divide(1, growth)))
        log_cdf = log(jnp.maximum(gain_cdf(link, points), 4 * jnp.finfo(zero.dtype).tiny))
        return cls(jnp.moveaxis(log_cdf, 0, -1).ravel(), scales)

    def at(self, log_gain: Array) -> tuple[Array, Array]:
        """log F and about how wrong it is, where the `scales` are those of one distribution."""
        scales, (count, degree, _) = self.scales, _TABLE_RULES[jnp.finfo(log_gain.dtype).bits]
        first, last = map(scales._warped, (scales.bottom, scales.top))
        inside = jnp.clip(log_gain, scales.bottom, scales.top)
        place = (scales._warped(inside) - first) * divide(count - 1, last - first)
        base = jnp.clip(place.astype(jnp.int32) - (degree // 2 - 1), 0, count - degree)
        x = place - base.astype(place.dtype)
        values = [self.log_cdf[scales.start + base + i] for i in range(degree)]
        for span in range(1, degree):  # Neville's scheme
            pairs = list(itertools.pairwise(values))
            values = [a + (b - a) * ((x - i) * (1 / span)) for i, (a, b) in enumerate(pairs)]
        below = scales.order * jnp.minimum(log_gain - scales.bottom, 0)
        return values[0] + below, jnp.minimum(*(jnp.abs(values[0] - y) for y in pairs[0]))


# Bits -> the nodes, and what is negligible beside 1.
_RULES = {32: (128, 1e-6), 64: (384, 1e-12)}
_CROWDED = 4  # how far, in log δ, the nodes crowd towards the mass of a steady distribution


class _Demand(NamedTuple):
    """The SNR that the users ask of the link. `log_success` is log S, as a function of 1/δ.

    `least` is G₀. S is about 0 for δ far below `onset`, and S(∞) for δ far above `scale`.
    """

    log_success: Callable[[Array], Array]
    least: Array
    onset: Array
    scale: Array


def _variable_gain(
    mean: Array, sinr: Array, receiver: Any, others: Any, distortion: Array, sent: Array
) -> _Demand:
    """The `receiver`'s distortion holds the link's `distortion` already, and `sent` is w."""
    probability = Probability.of(mean, sinr, receiver)
    unit = Probability.of((mean > 0).astype(mean.dtype), sinr, receiver)
    ratios = divide(unit.weights, jnp.where(mean > 0, probability.weights, 1))
    poles, least = jnp.where(mean > 0, sent * probability.slope * ratios, 0), sent * unit.slope
    growth = 1 + (1 + distortion) * least

    def log_success(inverse: Array) -> Array:
        by_poles = over_first_axis(jnp.add, log1p(poles[:, None] * inverse[None]))
        by_users = log1p(least * inverse) - by_poles
        return probability.log_under(others, 1 + distortion + growth * inverse) + by_users

    onset = divide(probability.slope, probability.known) * growth * probability.noise
    return _Demand(log_success, least, onset, onset * (1 + _mean_of(others)) + poles.sum())


def _fixed_gain(
    mean: Array, sinr: Array, receiver: Any, others: Any, distortion: Array, sent: Array
) -> _Demand:
    probability = Probability.of(mean, sinr, receiver)
    heard = probability.noise + sent * probability.known * mean.sum() + _mean_of(others)
    onset = divide(probability.slope, probability.known) * heard

    def log_success(inverse: Array) -> Array:
        return probability.log_under(others, 1 + distortion, heard * inverse)

    return _Demand(log_success, jnp.zeros_like(onset), onset, onset)


def _mean_of(interferers: Any) -> Any:
    return 0 if interferers is None else interferers.mean.sum()


def _over_a_steady_link(demand: _Demand, power: Array) -> Array:
    room = power - demand.least
    inverse = divide(1, jnp.where(room > 0, room, 1))
    return jnp.where(room > 0, 0 - expm1(demand.log_success(inverse[None])[0]), 1)


def _nodes(bounds: Any, floor: Array, log_power: Array, scales: Scales) -> tuple[Array, Array]:
    """log δ, and the length that each node stands for. The `bounds` are a demand's last three."""
    count, negligible = _RULES[jnp.finfo(floor.dtype).bits]
    tiny = jnp.finfo(floor.dtype).tiny ** 0.8
    least, onset, scale, floor = (jnp.maximum(x, tiny) for x in (*bounds, floor))
    low = log(jnp.maximum(onset * (1 / 40), negligible * least))
    # Past the link's own range S still rises, by what must be negligible beside the outage.
    beyond = jnp.clip(log_power + scales.top - log(scale), 0, -log(floor))
    high = log(scale) + beyond - math.log(negligible)

    mean = exp(jnp.clip(log_power + scales.centre, low, high))
    step = jnp.maximum(mean - least, scales.spread * mean)
    crowding = 1 - scales.spread * divide(mean, step)
    first, last = low - log(step) - _CROWDED * crowding, high - log(step) + _CROWDED * crowding
    spacing = (last - first) * (1 / (count - 1))
    t = first + spacing * jnp.arange(count, dtype=floor.dtype)
    nearness = lax.rsqrt(1 + (t * (1 / _CROWDED)) ** 2)
    return log(step) + t * (1 - crowding * nearness), spacing * (1 - crowding * nearness**3)


def _over_a_fading_link(demand: _Demand, power: Array, table: Table, satellites: int) -> Array:
    info, is_perfect = jnp.finfo(power.dtype), jnp.isinf(power)
    log_power = log(jnp.where(is_perfect, 1, power))
    log_at_best = demand.log_success(jnp.zeros_like(power)[None])[0]
    floor = 0 - expm1(log_at_best)
    nodes, lengths = _nodes(*lax.stop_gradient((demand[1:], floor, log_power, table.scales)))

    inverse, snr = exp(-nodes), demand.least + jnp.append(exp(nodes), 0)
    density = jax.jvp(lambda x: exp(demand.log_success(x)), (inverse,), (-inverse,))[1] * lengths
    log_cdf, doubt = table.at(log(jnp.maximum(snr, 4 * info.tiny)) - log_power)
    cdf = jnp.where(snr > 0, exp(satellites * log_cdf), 0)
    # Where δ is negligible beside G₀, F is flat. That part is taken whole.
    terms = (cdf[:-1] - cdf[-1]) * density
    outage = floor + cdf[-1] * exp(log_at_best) + terms.sum()

    # Halving the spacing squares the error, so every second node gives an estimate of it.
    coarse = divide(2 * terms[::2].sum() - terms.sum(), jnp.maximum(outage, 4 * info.tiny))
    misread = satellites * (((cdf * doubt)[:-1] * jnp.abs(density)).sum() + (cdf * doubt)[-1])
    is_accurate = coarse**2 * outage + misread <= WORST_ERROR[info.bits] * outage + info.tiny**0.8
    return jnp.where(is_perfect, floor, jnp.where(is_accurate, jnp.minimum(outage, 1), jnp.nan))


def amplified_outage(uplink: Uplink, model: Model, each: bool) -> Array:
    """One relay's, over both hops, or with `each` that of each place. NaN if it is not accurate."""
    link, satellites, dtype = model.link, model.num_satellites, uplink.rate.dtype
    table = None if link.is_steady else Table.of(link)
    zero = jnp.zeros((), dtype)
    residual, own, error = jax.tree.leaves(uplink.receiver) or (zero,) * 3
    distortion = zero if link.distortion is None else link.distortion
    own, distortion = jnp.broadcast_arrays(own, distortion)
    receiver = Receiver._unchecked(residual, own + distortion * (1 + own), error)
    uplink = uplink._replace(receiver=receiver)

    def outage(*given: Any) -> Array:
        *first_hop, power, scales = given
        demand = (_fixed_gain if link.fixed_gain else _variable_gain)(*first_hop)
        if table is None:
            return _over_a_steady_link(demand, power)
        return _over_a_fading_link(demand, power, table._replace(scales=scales), satellites)

    width = _RULES[jnp.finfo(dtype).bits][0] * (8 + model.num_users)
    more = distortion, 1 + own, link.power, table and table.scales
    found = outage_of_rows(outage, width, uplink, model.relay.interference, each, *more)
    if table is None or model.num_relays > 1:
        return found
    edge = _at_a_rate_of_zero(model.users.rate, link.power, table.scales.order * satellites)
    return found + jnp.broadcast_to(edge[..., None] if each else edge, found.shape)


def _at_a_rate_of_zero(rate: Array, power: Array, diversity: Array) -> Array:
    """A 0 with the outage's slope there, which holds E[1/G], and so is infinite for most links.

    Where it is finite, the integral cannot resolve it, and it is NaN.
    """

    def slope(_: Array, held: Any, moved: Any) -> Array:
        rate, power, diversity = held
        steepness = jnp.where(diversity <= 1, jnp.inf, jnp.full_like(diversity, jnp.nan))
        return jnp.where((rate == 0) & jnp.isfinite(power), steepness, 0) * moved[0]

    given = jnp.broadcast_arrays(rate, *lax.stop_gradient((power, diversity)))
    return with_derivative_of(slope, jnp.zeros_like(given[0]), given)
