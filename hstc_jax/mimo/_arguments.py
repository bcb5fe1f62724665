"""Complex channels, checked. Inside the package they are real, with their two parts last."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import check, static_count
from hstc_jax._core.conversion import as_array, float_dtype, is_traced
from hstc_jax._core.domains import MOST_ANTENNAS, Domain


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
    with jax.ensure_compile_time_eval():
        parts = xp.stack([array.real, array.imag], -1)
        dtype = float_dtype(parts if hasattr(h, "dtype") else None, *others)
        if not is_traced(array):
            check("|h|", xp.abs(array), amplitudes(dtype))
    return jnp.asarray(parts, dtype)


def amplitudes(dtype: Any) -> Domain:
    """Those whose squares can be added up."""
    most = float(jnp.finfo(dtype).max) ** 0.5 / 1000
    return Domain(f"finite, and under {most:.0e} in {np.dtype(dtype)}", -most, most)


def valid_users(parts: Array) -> Array:
    return amplitudes(parts.dtype).holds(parts).all((-2, -1))


def checked_antennas(name: str, count: Any) -> int:
    return static_count(name, count, most=MOST_ANTENNAS)
