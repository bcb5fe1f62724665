"""exp, log and division that are right to a few units in the last place on a TPU too.

In float32 a TPU's own are off by up to 4,000 of those units. The `accurate_` functions rest on
sums and products, and take the hardware's answer as a first guess at most. The plain names use
them on a TPU, and the hardware elsewhere.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from hstc_jax._core.platform import on_tpu

LN2 = math.log(2)
# The first has nine bits, so that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 355 / 512, LN2 - 355 / 512


def power_of_two(exponent: Array) -> Array:
    """2^exponent for whole exponents, from its bits. XLA's exp2 misses whole powers."""
    info = jnp.finfo(exponent.dtype)
    biased = exponent.astype(f"int{info.bits}") + (info.maxexp - 1)
    return lax.bitcast_convert_type(biased << info.nmant, exponent.dtype)


def _expm1_near_0(x: Array) -> Array:
    """Taylor's series, for |x| up to ln(2)/2."""
    tail: Any = 1 / math.factorial(8)
    for order in range(7, 1, -1):
        tail = tail * x + 1 / math.factorial(order)
    return x + x * x * tail


def _exp_less(x: Array, offset: int) -> Array:
    x = jnp.clip(x, -104, 89)
    whole = jnp.round(x * (1 / LN2))
    rest = _expm1_near_0(x - whole * _LN2_HIGH - whole * _LN2_LOW)
    near = jnp.clip(whole, -60, 60)  # 2^whole can be out of range where the result is not
    power, far = power_of_two(near), power_of_two(whole - near)
    return jnp.where(
        whole == near, power * rest + (power - offset), power * (1 + rest) * far - offset
    )


def _log_plus(x: Array, offset: int) -> Array:
    argument = x + offset
    bits = lax.bitcast_convert_type(argument * math.sqrt(2), jnp.int32)
    whole = jnp.clip((bits >> 23) - 127, -126, 126).astype(x.dtype)
    scale = power_of_two(-whole)
    rest = x * scale + (offset * scale - 1)
    guess = jnp.log1p(rest)
    refined = guess + (rest - _expm1_near_0(guess)) / (1 + rest)  # Newton's step squares the error
    ordinary = (argument > 0) & (argument < jnp.inf)
    return jnp.where(ordinary, whole * _LN2_HIGH + (refined + whole * _LN2_LOW), jnp.log(argument))


@jax.custom_jvp
def _quotient(a: Array, b: Array) -> Array:
    guess = a / b
    correction = (a - guess * b) / b
    return guess + jnp.where(jnp.isfinite(correction), correction, 0)


def _quotient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, b), (by_a, by_b) = primals, tangents
    value, inverse = _quotient(a, b), _quotient(jnp.ones_like(b), b)
    moved = jnp.zeros_like(value) if isinstance(by_a, SymbolicZero) else by_a * inverse
    return value, moved if isinstance(by_b, SymbolicZero) else moved - by_b * (value * inverse)


_quotient.defjvp(_quotient_jvp, symbolic_zeros=True)


def accurate_divide(a: Any, b: Any) -> Array:
    dtype = jnp.result_type(a, b)
    if jnp.finfo(dtype).bits > 32:
        return a / b
    return _quotient(*jnp.broadcast_arrays(jnp.asarray(a, dtype), jnp.asarray(b, dtype)))


def _in_float32(native: Any, own: Any, slope: Any) -> Callable[[Array], Array]:
    function = jax.custom_jvp(jax.jit(own))
    function.defjvps(lambda tangent, _, x: tangent * slope(x))
    return lambda x: function(x) if x.dtype == jnp.float32 else native(x)


accurate_exp: Callable[[Array], Array] = _in_float32(
    jnp.exp, lambda x: _exp_less(x, 0), lambda x: accurate_exp(x)
)
accurate_expm1 = _in_float32(jnp.expm1, lambda x: _exp_less(x, 1), accurate_exp)
accurate_log = _in_float32(jnp.log, lambda x: _log_plus(x, 0), lambda x: accurate_divide(1, x))
accurate_log1p = _in_float32(
    jnp.log1p, lambda x: _log_plus(x, 1), lambda x: accurate_divide(1, 1 + x)
)


def exp(x: Array) -> Array:
    if not on_tpu():
        return jnp.exp(x)
    if jnp.iscomplexobj(x):
        size = accurate_exp(x.real)
        return lax.complex(size * jnp.cos(x.imag), size * jnp.sin(x.imag))
    return accurate_exp(x)


def expm1(x: Array) -> Array:
    return accurate_expm1(x) if on_tpu() else jnp.expm1(x)


def log(x: Array) -> Array:
    return accurate_log(x) if on_tpu() else jnp.log(x)


def log1p(x: Array) -> Array:
    if on_tpu() and jnp.iscomplexobj(x):
        is_near = jnp.abs(x) < 0.5
        near = accurate_log1p(jnp.where(is_near, x.real * (2 + x.real) + x.imag**2, 0))
        size = jnp.where(is_near, 0.5 * near, accurate_log(jnp.hypot(1 + x.real, x.imag)))
        return lax.complex(size, jnp.arctan2(x.imag, 1 + x.real))
    return accurate_log1p(x) if on_tpu() else jnp.log1p(x)


def divide(a: Any, b: Any) -> Array:
    return accurate_divide(a, b) if on_tpu() else a / b


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    largest = values.max(axis)
    return largest + log(exp(values - jnp.expand_dims(largest, axis)).sum(axis))


def power_of(coefficient: Array) -> Array:
    """|h|²."""
    return coefficient.real**2 + coefficient.imag**2


def amplitude(power: Array) -> Array:
    """The square root, with a finite slope at an absent user's 0."""
    return jnp.where(power > 0, jnp.sqrt(jnp.where(power > 0, power, 1)), 0)
