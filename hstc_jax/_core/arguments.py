"""Turn what callers pass into arrays, and refuse the concrete values that make no sense.

No mask, digit or dtype is lost on the way. Traced values cannot be refused, so compiled functions
test them with `Domain.holds` and return NaN.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hstc_jax._core.domains import MEAN_SNR, POSITIVE, Domain
from hstc_jax._core.platform import NO_FLOAT64, float64_advice, on_tpu


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def float_dtype(*values: Any) -> np.dtype:
    """The dtype of the first floating array among `values`, at least float32."""
    dtypes = (x for x in map(_dtype_of, values) if x is not None)
    floats = (x for x in dtypes if jnp.issubdtype(x, jnp.floating))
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


def concrete_value(summary: Callable[..., Any], *arrays: Any) -> Any:
    """The number `summary(*arrays)` of concrete arrays, with no copy from other devices."""
    if all(not isinstance(x, jax.Array) or _platforms(x) == ["cpu"] for x in arrays):
        return summary(*map(np.asarray, arrays)).item()
    with jax.ensure_compile_time_eval():
        return summary(*arrays).item()


def has_concrete_nan(values: Array) -> bool:
    """Whether a result holds a NaN that can be seen, which no traced one can."""
    return not is_traced(values) and concrete_value(lambda x: (x != x).any(), values)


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
        is_same = (narrow.astype(array.dtype) == array) & ((narrow < 0) == (array < 0))
        array = jnp.where(is_same, narrow, -2)
    return jnp.asarray(array, jnp.int32)


@runtime_checkable
class SupportsArray(Protocol):
    """Another library's array, such as a pandas Series or a PyTorch tensor."""

    def __array__(self) -> np.ndarray: ...


Values: TypeAlias = ArrayLike | SupportsArray | Sequence[Any]


def check(name: str, array: Any, domain: Domain, where: Any = None) -> None:
    """Raise if the concrete `array` leaves `domain`, naming the first value that does.

    `where`, of the same shape, picks the entries that matter.
    """

    def all_hold(values: Any, *where: Any) -> Any:
        if isinstance(values, jax.Array):  # on several devices, a minimum can lose a NaN
            values = values.astype(float_dtype(values))
        elif not where:
            return domain.holds(values.min()) & domain.holds(values.max())
        return (domain.holds(values) | ~where[0] if where else domain.holds(values)).all()

    given = (array,) if where is None else (array, where)
    if is_traced(given) or array.size == 0 or concrete_value(all_hold, *given):
        return
    host = np.asarray(array)
    wrong = ~domain.holds(host) & np.asarray(True if where is None else where)
    if wrong.any():
        raise ValueError(f"{name} must be {domain.wanted}, but {first_wrong(name, wrong, host)}")


def check_used(name: str, value: Any, domain: Domain, used: Any) -> None:
    """`check` the entries that are `used`, which broadcasts against them. The rest are free."""
    if not is_traced(value, used):
        with jax.ensure_compile_time_eval():
            given, used = jnp.broadcast_arrays(numeric(name, value), used)
        check(name, given, domain, used)


def checked_cast(name: str, value: Any, dtype: Any, domain: Domain | None) -> Any:
    """`value` checked and in `dtype`, but not yet moved to a device."""
    array = given = numeric(name, value, None if domain is None else domain.absent)
    if not isinstance(array, jax.Array):
        with np.errstate(over="ignore"):
            array = array.astype(dtype, copy=False)
    if domain is not None:
        try:
            check(name, array, domain)
        except ValueError as error:
            check(name, given, domain)
            raise ValueError(f"{error} in {np.dtype(dtype)}; {float64_advice()}") from None
    return jnp.asarray(array, dtype) if isinstance(array, jax.Array) else array


def real(
    name: str, value: Any, dtype: Any, domain: Domain | None = None, *, keep_tiny: bool = False
) -> Array:
    """`value` as a JAX array. `keep_tiny` is for callers to whom a tiny number and 0 differ."""
    if keep_tiny and (given := numeric(name, value, absent=0)).dtype.kind == "f":
        check_fits(name, given, dtype, tiny=True)
    return jnp.asarray(checked_cast(name, value, dtype, domain))


def per_user(name: str, value: Any, dtype: Any, domain: Domain | None, **options: bool) -> Array:
    """Like `real`, for an array with users or groups on its last axis."""
    array = real(name, value, dtype, domain, **options)
    if array.ndim == 0 or array.shape[-1] == 0:
        raise ValueError(
            f"{name} needs one entry or more on its last axis, not shape {array.shape}"
        )
    return array


def checked_mask(name: str, mask: Any, shape: tuple[int, ...], of: str) -> Array:
    """Flags along the last axis `of` an argument of this `shape`; all true for None."""
    flags = np.ones(shape[-1], bool) if mask is None else numeric(name, mask, absent=False)
    if flags.dtype != bool:
        raise ValueError(f"{name} must hold booleans, not {flags.dtype}")
    if flags.shape[-1:] != shape[-1:]:
        raise ValueError(f"{name} has shape {flags.shape}, but {of} has {shape}")
    batch_shape(**{of: shape[:-1], name: flags.shape[:-1]})
    with jax.ensure_compile_time_eval():
        return jnp.asarray(flags)


def masked_means(mean_snr: Any, mask: Any, dtype: Any) -> tuple[Array, Array | None]:
    """Both in one shape, with the hidden entries of a masked array absent too."""
    hidden = masked_entries(mean_snr)
    if mask is None and hidden is None:
        return per_user("mean_snr", mean_snr, dtype, MEAN_SNR), None
    means = per_user("mean_snr", unmasked(mean_snr, 1), dtype, None)
    mask = checked_mask("mask", mask, means.shape, "mean_snr")
    with jax.ensure_compile_time_eval():  # constants stay concrete under jit, to be checked
        means, mask = jnp.broadcast_arrays(means, mask)
        mask = mask if hidden is None else mask & np.broadcast_to(~hidden, mask.shape)
    check("mean_snr", means, MEAN_SNR, mask)
    return means, mask


def weights_of(rate_weights: Any, users: Array, used: Any = None) -> Array | None:
    """`rate_weights` for these `users`. Only those that are `used` need be positive."""
    if rate_weights is None:
        return None
    weights = real("rate_weights", rate_weights, users.dtype, POSITIVE if used is None else None)
    if weights.shape[-1:] != users.shape[-1:]:
        raise ValueError(
            f"rate_weights needs a weight for each of the {users.shape[-1]} users on its last "
            f"axis, but its shape is {weights.shape}"
        )
    if used is not None:
        batch_shape(users=used.shape, rate_weights=weights.shape)
        check_used("rate_weights", rate_weights, POSITIVE, used)
    return weights


def whole(name: str, value: Any, least: int = 0) -> Array:
    """An int32 array of counts, which may be traced."""
    array = numeric(name, value)
    if array.dtype.kind not in "iu":
        raise ValueError(f"{name} must be a whole number (an int), not {array.dtype}")
    check(name, array, Domain(f"{least} or more, and below 2**31", least, 2**31, includes_low=True))
    return indices(array)


def static_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """A count that fixes an array's shape, so that it cannot be traced."""
    if is_traced(value):
        raise ValueError(f"{name} sets an array shape: pass a plain int, or make it static in jit")
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number (an int), not {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be {least} or more, but it is {count}")
    if most is not None and count > most:
        raise ValueError(f"{name} can be {most:,} at most, but it is {count:,}")
    return count


def batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Broadcast the batch shapes of named arguments."""
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"batch shapes do not broadcast: {listed}; users are on the last axis, "
            "and the other arguments match the axes before it"
        ) from None


def sample_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    return tuple(static_count("shape", size, least=0) for size in sizes)
