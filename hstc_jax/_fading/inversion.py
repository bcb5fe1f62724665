"""Our distributions' distributions, by inverting their Laplace transform.

In units of one part's scattered power, Y = |h|²/(2·b0) has the transform
M(t) = (1 + t)^(m−L) / (1 + t/q)^m, with L parts, q = m/(m + κ) and κ = Ω/(2·b0). The paper's series
needs tens of thousands of terms for a strong, unsteady line of sight. The inverse transform, taken
along a hyperbola through its saddle point, needs a few dozen nodes everywhere, keeps its relative
accuracy in both tails, and can be differentiated to any order. Near 0 the series is used.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.elementary import divide, exp, expm1, log, log1p
from hstc_jax._fading.gamma import log_gamma

# Bits -> nodes and their spacing, and the estimated relative error past which a value is refused.
_RULES = {32: (32, 0.145), 64: (80, 0.07)}
_WORST_ERROR = {32: 1e-3, 64: 1e-8}
_SERIES_TERMS = {32: 12, 64: 20}
_BEND = 0.45  # radians from the vertical
_BISECTIONS = 26
_ROUNDINGS = 3
_BESIDE_0 = 1e-15
# Past this many decay lengths times the mean, a tail's logarithm is its exponent alone.
_FAR = {32: 1e10, 64: 1e20}


class Shape(NamedTuple):
    """m, δ = κ/(m + κ) and q = 1 − δ, in the shape of the points to evaluate.

    `order` is L, or a plain 1. Where `lit` is false, κ is known to be 0.
    """

    m: Array
    delta: Array
    q: Array
    kappa: Array
    order: Array | int
    lit: bool


def shape_of(m: Array, kappa: Array, order: Array | None = None, *, lit: bool = True) -> Shape:
    parts = 1 if order is None else order
    return Shape(m, divide(kappa, m + kappa), divide(m, m + kappa), kappa, parts, lit)


def _bits(y: Array) -> int:
    return jnp.finfo(y.dtype).bits


def _held(x: Any) -> Any:
    return x if isinstance(x, int) else lax.stop_gradient(x)


def _saddle(y: Array, shape: Shape, upper: Array | None) -> tuple[Array, Array]:
    """Where to cross the real axis, as a distance d from the branch point −q, and the width there.

    Both 1/d and, for a tail, the pole 1/t count as part of the integrand, which keeps the path
    a width away from each. Any point nearby would do, so the hardware's own exp is enough.
    """
    m, delta, q, _, order = map(_held, shape[:5])
    reach = (order + 2) / y + jnp.sqrt(m * delta / y)

    def distance(x: Array) -> Array:
        if upper is None:
            return reach * jnp.exp(x)
        return jnp.where(upper, q / (1 + jnp.exp(-x)), q + reach * jnp.exp(x))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        d = distance(middle)
        slope = y - (m * delta / d + order) / (d + delta) - 1 / d
        if upper is not None:
            slope -= jnp.where(upper, -1, 1) / jnp.abs(d - q)
        rising = slope > 0
        return jnp.where(rising, bracket[0], middle), jnp.where(rising, middle, bracket[1])

    start = (jnp.full_like(y, -math.log(_FAR[_bits(y)]) - 25), jnp.full_like(y, 12))
    d = distance(lax.fori_loop(0, _BISECTIONS, halve, start)[0])
    near = d / (d + delta)
    curvature = m * delta / (d + delta) * (1 + near) + order * near**2 + 1
    if upper is not None:
        curvature += (d / (d - q)) ** 2
    return d, d / jnp.sqrt(curvature)


def _log_ratio(d: Array, t: Array, delta: Array, q: Array) -> Array:
    """log((1 + t/q)/(1 + t)) at t = d − q."""
    scale = divide(1, q * (d + delta))
    return _complex_log(d * scale, delta * t * scale)


def _complex_log(ratio: Array, excess: Array) -> Array:
    """The log of `ratio`, which is 1 + `excess`. It is multiplied by m or L, so is exact near 1."""
    square_less_1 = excess.real * (2 + excess.real) + excess.imag**2
    small = square_less_1 < -0.5
    log_square = jnp.where(
        small,
        log(ratio.real**2 + excess.imag**2),
        log1p(jnp.where(small, 0, square_less_1)),
    )
    return lax.complex(0.5 * log_square, jnp.arctan2(excess.imag, ratio.real))


def _invert(y: Array, shape: Shape, upper: Array | None) -> tuple[Array, Array]:
    """The log of the density (`upper` is None) or of a tail, and its estimated absolute error."""
    count, spacing = _RULES[_bits(y)]
    v = spacing * np.arange(count).reshape(-1, *[1] * y.ndim)
    path = 2 * (1j * np.sinh(v) * math.cos(_BEND) - (np.cosh(v) - 1) * math.sin(_BEND))
    weight = 2 * (np.cosh(v) * math.cos(_BEND) + 1j * np.sinh(v) * math.sin(_BEND))
    weight *= np.where(v == 0, 0.5, 1) * spacing / math.pi
    dtype = np.result_type(y.dtype, np.complex64)

    # By Cauchy's theorem the path does not affect the value, so it needs no derivative.
    centre, width = _saddle(_held(y), shape, upper)

    def wide(x: Array) -> Array:
        return x[None].astype(dtype)

    offset = jnp.asarray(path, dtype) * wide(width)
    d, delta, q = wide(centre) + offset, wide(shape.delta), wide(shape.q)
    # For a steady distribution t is tiny, and d − q would round its digits away.
    t = wide(centre - shape.q) + offset
    value = (centre - shape.q) * y
    exponent, powers = offset * wide(y), []
    if shape.lit:
        powers.append((shape.m, _log_ratio(d, t, delta, q)))
    if not isinstance(shape.order, int):
        powers.append((shape.order - 1, _complex_log(d + delta, t)))
    for power, log_base in powers:
        at_centre = lax.stop_gradient(log_base[0].real)
        exponent -= wide(power) * (log_base - wide(at_centre))
        value -= power * at_centre
    terms = exp(exponent) * (jnp.asarray(weight, dtype) * divide(wide(width), d + delta))
    if upper is not None:
        terms *= divide(wide(jnp.where(upper, -1, 1)), t)
    terms = terms.real
    total = terms.sum(0)
    value += log(total)

    # Halving the spacing squares the error, so every second node gives an estimate of it.
    coarse = (2 * terms[::2].sum(0) / total - 1) ** 2
    # The exponent is a difference of terms as large as t·y, which are each rounded several times.
    largest = 1 + _ROUNDINGS * (jnp.abs(centre - shape.q) + width) * y
    rounding = float(jnp.finfo(y.dtype).eps) * largest * jnp.abs(terms).sum(0)
    return value, lax.stop_gradient(coarse + (rounding + jnp.abs(terms[-1])) / jnp.abs(total))


def _series(y: Array, shape: Shape, cumulative: bool) -> Array:
    """Σ c_n·y^n/(L)_n, with c_n the negative binomial's mass at (or below) n over its mass at 0."""

    def add_term(state: Any, n: Array) -> tuple[Any, None]:
        mass, below, total = state  # the first two carry the factor y^n/(L)_n
        step = divide(y, n + shape.order)
        total += below if cumulative else mass
        return (
            mass * step * divide((shape.m + n) * shape.delta, n + 1),
            (below + mass) * step,
            total,
        ), None

    start = (jnp.ones_like(y), jnp.zeros_like(y), jnp.zeros_like(y))
    return lax.scan(add_term, start, jnp.arange(_SERIES_TERMS[_bits(y)], dtype=y.dtype))[0][2]


def _regions(y: Array, shape: Shape) -> tuple[Array, Array, Array]:
    near = y * (1 + shape.m * shape.delta) <= 1
    far = y * shape.q / (shape.order + shape.kappa) > _FAR[_bits(y)]
    return near, far, jnp.where(near | far, shape.order + shape.kappa, y)


def _far_exponent(y: Array, shape: Shape) -> Array:
    endless = jnp.isinf(y)
    return jnp.where(endless, -jnp.inf, -shape.q * jnp.where(endless, 0, y))


def _log_leading_term(y: Array, shape: Shape) -> Array:
    """What multiplies the series: the negative binomial's mass at 0, and e^−y·y^(L−1)/Γ(L)."""
    leading = -shape.m * log1p(divide(shape.kappa, shape.m)) - y
    if isinstance(shape.order, int):
        return leading
    # Just beside 0 the power has the derivatives that it has at 0, if those are finite.
    beside = y + (y == 0).astype(y.dtype) * _BESIDE_0
    return leading + (shape.order - 1) * log(beside) - log_gamma(shape.order)


def _checked_for_accuracy(value: Array, error: Array) -> Array:
    # Far out in a tail the value underflows, and only its logarithm has to be accurate.
    allowed = _WORST_ERROR[_bits(value)] * jnp.maximum(1, jnp.abs(value) / 100)
    return jnp.where(error <= allowed, value, jnp.nan)


def log_density(y: Array, shape: Shape) -> Array:
    near, far, middle = _regions(y, shape)
    small = jnp.where(near, y, 0)
    from_series = _log_leading_term(small, shape) + log(_series(small, shape, False))
    if not isinstance(shape.order, int):
        at_0 = jnp.where(
            shape.order > 1, -jnp.inf, jnp.where(shape.order < 1, jnp.inf, from_series)
        )
        from_series = jnp.where(y == 0, at_0, from_series)
    inverted = _checked_for_accuracy(*_invert(middle, shape, None))
    return jnp.where(near, from_series, jnp.where(far, _far_exponent(y, shape), inverted))


def cdf_and_log_sf(y: Array, shape: Shape) -> tuple[Array, Array]:
    near, far, middle = _regions(y, shape)
    small = jnp.where(near, y, 0)
    from_series = exp(_log_leading_term(small, shape)) * _series(small, shape, True)
    # For m < 1 the upper tail starts past the mean, at one decay length.
    upper = (middle >= shape.order + shape.kappa) & (middle * shape.q >= 1)
    log_tail = _checked_for_accuracy(*_invert(middle, shape, upper))
    lower = near | ~(upper | far)
    cdf = jnp.where(near, from_series, exp(jnp.where(upper, -1, log_tail)))
    log_sf = jnp.where(far, _far_exponent(y, shape), log_tail)
    return jnp.where(lower, cdf, -expm1(log_sf)), jnp.where(lower, log1p(-cdf), log_sf)
