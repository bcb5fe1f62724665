"""Turn what callers pass into arrays, and refuse the concrete values that make no sense.

Traced values cannot be refused. Kernels test them with `Domain.holds` and return NaN.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Values: TypeAlias = ArrayLike | Sequence[Any]


@dataclass(frozen=True)
class Domain:
    """An interval of acceptable values, and the words for it in an error."""

    wanted: str
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False
    includes_high: bool = False

    def holds(self, value: Any) -> Any:
        above = value >= self.low if self.includes_low else value > self.low
        below = value <= self.high if self.includes_high else value < self.high
        return above & below


NUMBER = Domain("a number", includes_low=True, includes_high=True)
POSITIVE = Domain("positive and finite", 0)
NON_NEGATIVE = Domain("finite and not negative", 0, includes_low=True)
RATE = Domain("positive and finite, in bit/s/Hz", 0)
SNR = Domain("finite and not negative (linear: channel.from_db converts dB)", 0, includes_low=True)
MEAN_SNR = Domain("positive and finite (linear: channel.from_db converts dB)", 0)
LINK_SNR = Domain(
    "0 or more, or inf (linear: channel.from_db converts dB)",
    0,
    includes_low=True,
    includes_high=True,
)


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def float_dtype(*values: Any) -> np.dtype:
    """The dtype of the first floating array among `values`, at least float32."""
    for value in values:
        dtype = getattr(value, "dtype", None)
        weak = getattr(value, "weak_type", False)
        if dtype is not None and not weak and jnp.issubdtype(dtype, jnp.floating):
            return np.dtype(jax.dtypes.canonicalize_dtype("f8" if dtype.itemsize > 4 else "f4"))
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def numeric(name: str, value: Any) -> Any:
    """`value` as a real JAX or NumPy array, still concrete if it was."""
    if isinstance(value, jax.Array):
        array: Any = value
    else:
        try:
            array = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            array = jnp.asarray(value)
        except ValueError:
            raise ValueError(f"{name} has rows of different lengths; pad them to one") from None
    if array.dtype.kind not in "biuf" and array.dtype != jnp.bfloat16:
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def check(name: str, array: Any, domain: Domain) -> None:
    """Raise if the concrete `array` leaves `domain`, naming the first value that does."""
    if is_traced(array) or array.size == 0:
        return
    if isinstance(array, jax.Array) and jax.default_backend() != "cpu":
        with jax.ensure_compile_time_eval():  # spare a copy of the whole array to the host
            if bool(domain.holds(array).all()):
                return
    host = np.asarray(array)
    if domain.holds(host.min()) and domain.holds(host.max()):
        return
    index = tuple(np.argwhere(~domain.holds(host))[0].tolist())
    place = f"{name}{list(index)}" if index else "it"
    raise ValueError(f"{name} must be {domain.wanted}, but {place} is {host[index]:g}")


def real(name: str, value: Any, dtype: Any, domain: Domain | None = None) -> Array:
    array = numeric(name, value)
    if is_traced(array) or not isinstance(array, jax.Array):
        with np.errstate(over="ignore"):
            array = array.astype(dtype) if array.dtype != dtype or is_traced(array) else array
    if domain is not None:
        check(name, array, domain)
    return jnp.asarray(array, dtype)


def per_user(name: str, value: Any, dtype: Any, domain: Domain | None) -> Array:
    """Like `real`, for an array with users or groups on its last axis."""
    array = real(name, value, dtype, domain)
    if array.ndim == 0 or array.shape[-1] == 0:
        raise ValueError(
            f"{name} needs one entry or more on its last axis, not shape {array.shape}"
        )
    return array


def whole(name: str, value: Any, least: int = 0) -> Array:
    """An int32 array of counts, which may be traced."""
    array = numeric(name, value)
    if array.dtype.kind not in "iu":
        raise ValueError(f"{name} must be a whole number (an int), not {array.dtype}")
    check(name, array, Domain(f"{least} or more, and below 2**31", least, 2**31, includes_low=True))
    return jnp.asarray(array, jnp.int32)


def static_count(name: str, value: Any, least: int = 1) -> int:
    """A count that fixes an array's shape, so that it cannot be traced."""
    if is_traced(value):
        raise ValueError(f"{name} sets an array shape: pass a plain int, or make it static in jit")
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number (an int), not {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be {least} or more, but it is {count}")
    return count


def batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Broadcast the batch shapes of named arguments."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"batch shapes do not broadcast: {listed}; users are on the last axis, "
            "and the other arguments match the axes before it"
        ) from None


def sample_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    return tuple(static_count("shape", size, least=0) for size in sizes)
