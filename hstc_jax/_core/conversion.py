"""From what callers pass to arrays, with no mask, digit or dtype lost on the way."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.platform import NO_FLOAT64, float64_advice, on_tpu


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def float_dtype(*values: Any) -> np.dtype:
    """The dtype of the first floating array among `values`, at least float32."""
    floats = (
        x for x in map(_dtype_of, values) if x is not None and jnp.issubdtype(x, jnp.floating)
    )
    single = next(floats, np.dtype(float)).itemsize <= 4
    dtype = np.dtype(jax.dtypes.canonicalize_dtype("f4" if single else "f8"))
    if dtype == np.float64 and on_tpu() and not any(map(_kept_on_cpu, values)):
        raise ValueError(NO_FLOAT64)
    return dtype


def _dtype_of(value: Any) -> np.dtype | None:
    if getattr(value, "weak_type", False) or not hasattr(value, "__array__"):
        return None
    if isinstance(getattr(value, "dtype", None), np.dtype):
        return value.dtype
    try:
        return numeric("", value).dtype
    except ValueError:  # raised again where the argument's name is known
        return None


def _kept_on_cpu(value: Any) -> bool:
    placed = isinstance(value, jax.Array) and not is_traced(value) and value.committed
    return placed and set(_platforms(value)) == {"cpu"}


def _platforms(array: Any) -> list[str]:
    return [device.platform for device in array.sharding.device_set]


def _has_mask(value: Any) -> bool:
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def masked_entries(value: Any) -> np.ndarray | None:
    """Where a masked array, or a list that holds some, is masked; None if nowhere."""
    if not any(map(_has_mask, jax.tree.leaves(value))):
        return None
    flags = jax.tree.map(lambda x: np.broadcast_to(np.ma.getmask(x), np.shape(x)), value)
    return np.asarray(flags)


def unmasked(value: Any, filler: float) -> Any:
    return jax.tree.map(lambda x: np.where(x.mask, filler, x.data) if _has_mask(x) else x, value)


def numeric(name: str, value: Any, absent: float | None = None) -> Any:
    """`value` as a real JAX or NumPy array, still concrete if it was."""
    array = as_array(name, value, absent)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        hint = "; an SNR is |h|², and channel vectors go to mimo" * (jnp.iscomplexobj(array))
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}{hint}")
    return array


def as_array(name: str, value: Any, absent: float | None = None) -> Any:
    """`numeric`, of any dtype."""
    if isinstance(value, jax.Array):
        return value
    if any(map(_has_mask, jax.tree.leaves(value))):
        if absent is None:
            raise ValueError(f"{name} has masked entries; fill them in, or leave them out")
        value = unmasked(value, absent)
    try:
        array = np.asarray(value)
        # A table of pandas's nullable numbers arrives as objects.
        array = np.asarray(array.tolist()) if array.dtype == object else array
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; pad them to one") from None
    except (TypeError, RuntimeError) as error:  # a tensor on a GPU, or one that tracks gradients
        raise ValueError(f"{name} cannot be read as an array: {error}") from None
    if array.dtype.kind in "mM":  # NumPy counts a duration as an integer
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def evaluated(summary: Callable[..., Any], *arrays: Any) -> Any:
    """The number `summary(*arrays)` of concrete arrays, with no copy from other devices."""
    if all(not isinstance(x, jax.Array) or _platforms(x) == ["cpu"] for x in arrays):
        return summary(*map(np.asarray, arrays)).item()
    with jax.ensure_compile_time_eval():
        return summary(*arrays).item()


def shows_nan(values: Array) -> bool:
    """Whether a result holds a NaN that can be seen, which no traced one can."""
    return not is_traced(values) and evaluated(lambda x: (x != x).any(), values)


def first_wrong(name: str, wrong: np.ndarray, values: np.ndarray) -> str:
    index = tuple(np.argwhere(wrong)[0].tolist())
    number = values[index] if values.dtype.kind in "iu" else f"{float(values[index]):g}"
    return f"{name}{list(index)} is {number}" if index else f"it is {number}"


def check_fits(name: str, array: Any, dtype: Any, *, tiny: bool = False) -> None:
    """Raise if `dtype` would change a whole number, or make another inf or, with `tiny`, 0."""
    if is_traced(array) or array.dtype == dtype or array.dtype == bool:
        return
    host = np.asarray(array)
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = host.astype(dtype)
        if host.dtype.kind in "iu":
            lost = (narrow.astype(host.dtype) != host) | ((narrow < 0) != (host < 0))
        else:
            lost = np.isinf(narrow) & np.isfinite(host)
            lost |= tiny & (host != 0) & (np.abs(narrow) < jnp.finfo(dtype).tiny)
    if lost.any():
        remedy = float64_advice() if np.dtype(dtype).kind == "f" else "turn on jax_enable_x64"
        raise ValueError(
            f"{name} does not fit {np.dtype(dtype)}: {first_wrong(name, lost, host)}; {remedy}"
        )


def indices(array: Any) -> Array:
    """Integers as int32. Those too wide for it become -2, which is no count, index or padding."""
    if not isinstance(array, jax.Array):
        array = np.where((array >= -(2**31)) & (array < 2**31), array.astype(np.int64), -2)
    elif not np.can_cast(array.dtype, np.int32):
        narrow = array.astype(jnp.int32)
        array = jnp.where(
            (narrow.astype(array.dtype) == array) & ((narrow < 0) == (array < 0)), narrow, -2
        )
    return jnp.asarray(array, jnp.int32)
