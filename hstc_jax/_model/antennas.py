"""Complex channels to several antennas: their checks, their correlation, and a user's beam."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import as_array, check, float_dtype, is_traced, static_count
from hstc_jax._core.domains import MAX_ANTENNAS, Domain
from hstc_jax._core.elementary import divide, power_of
from hstc_jax._fading.ageing import renewed


def checked_channel(h: Any, *others: Any, axes: tuple[str, ...] = ("users", "antennas")) -> Array:
    """`h` as (..., *axes, 2). The `others` decide the dtype if it has none."""
    array = as_array("h", h, absent=0)
    if not jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ValueError(
            f"h must hold complex amplitudes, not {array.dtype}; SNRs go to csi, and real "
            "amplitudes can be passed as h + 0j"
        )
    if array.ndim < len(axes) or 0 in array.shape[-len(axes) :]:
        raise ValueError(
            f"h needs {' and '.join(axes)} on its last axes, one or more of each, but its shape "
            f"is {array.shape}"
        )
    xp: Any = jnp if isinstance(array, jax.Array) else np
    parts = xp.stack([array.real, array.imag], -1)
    dtype = float_dtype(parts if hasattr(h, "dtype") else None, *others)
    if not is_traced(array):  # a constant inside `jit` is checked on the host
        check("|h|", (np if is_traced(parts) else xp).abs(array), amplitudes(dtype))
    return jnp.asarray(parts, dtype)


def amplitudes(dtype: Any) -> Domain:
    """Those whose squares can be added up."""
    most = float(jnp.finfo(dtype).max) ** 0.5 / 1000
    return Domain(f"finite, and under {most:.0e} in {np.dtype(dtype)}", -most, most)


def valid_users(parts: Array) -> Array:
    return amplitudes(parts.dtype).holds(parts).all((-2, -1))


def checked_antennas(name: str, count: Any) -> int:
    return static_count(name, count, most=MAX_ANTENNAS)


def as_complex(parts: Array) -> Array:
    return lax.complex(parts[..., 0], parts[..., 1])


def correlated(white: Array, correlation: Array) -> Array:
    """Along the first axis. `correlation` broadcasts against the rest."""
    correlation, fresh = (x.astype(white.dtype) for x in (correlation, renewed(correlation)))

    def follow(last: Array, new: Array) -> tuple[Array, Array]:
        return (correlation * last + fresh * new,) * 2

    return jnp.concatenate([white[:1], lax.scan(follow, white[0], white[1:])[1]])


def at_antennas(white: Array, correlation: Any, *later: Array) -> list[Array]:
    """One stream's channel (..., L), from independent ones (..., L, user antennas).

    The beam is that of `white`, and any `later` channels meet the same one.
    """
    matrices = [white, *later]
    if correlation is not None:
        mixing = correlation[..., None]
        matrices = [
            jnp.moveaxis(correlated(jnp.moveaxis(x, -2, 0), mixing), 0, -2) for x in matrices
        ]
    if white.shape[-1] > 1:
        beam = _strongest_mode(matrices[0])
        matrices = [_product(x, beam) for x in matrices]
    return [x[..., 0] for x in matrices]


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def _strongest_mode(h: Array) -> Array:
    """By squaring hᴴ·h again and again. An SVD has no derivative where singular values repeat."""

    def scaled(matrix: Array, by: Array) -> Array:
        factor = divide(1, jnp.where(by > 0, by, 1))[..., None, None]
        return lax.complex(matrix.real * factor, matrix.imag * factor)

    def square(gram: Array, _: None) -> tuple[Array, None]:
        gram = scaled(gram, _diagonal(gram).sum(-1))
        return _product(gram.conj().mT, gram), None

    gram = lax.scan(square, _product(h.conj().mT, h), length=jnp.finfo(h.dtype).nmant)[0]
    beam = jnp.take_along_axis(gram, _diagonal(gram).argmax(-1)[..., None, None], -1)
    power = power_of(beam).sum((-2, -1))
    return scaled(beam, jnp.sqrt(jnp.where(power > 0, power, 1)))


def _diagonal(matrix: Array) -> Array:
    return jnp.diagonal(matrix.real, axis1=-2, axis2=-1)
