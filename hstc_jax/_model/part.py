"""What makes a part of a system a pytree that checks itself, broadcasts and prints."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import batch_shape, check, checked_cast, numeric
from hstc_jax._core.domains import Domain
from hstc_jax._core.fields import (
    Fields,
    MixedRanks,
    aligned,
    aligned_shapes,
    all_valid,
    checked_fields,
)
from hstc_jax._core.text import unknown

_NUMERIC = (int, float, np.generic, np.ndarray, jax.Array)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Part:
    """A field is a number of `_DOMAINS`, a fading or a receiver, another part, or a static choice.

    The fields that are `_PER_USER` have the users on their last axis, and the batch before it.
    """

    _DOMAINS: ClassVar[dict[str, Domain]] = {}
    _PER_USER: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()
    _ranks: ClassVar[Any] = None
    _is_as_made: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name in self._DOMAINS and not (value is None is field.default):
                vars(self)[field.name] = _as_floats(field.name, value, self._domain(field.name))
        self._check()
        static = (x.name for x in dataclasses.fields(self) if _is_static(x, getattr(self, x.name)))
        vars(self).update(_static=tuple(static), _is_as_made=True)
        _ = self.shape
        if len(set(ranks := self._batch_ranks())) > 1:
            vars(self)["_ranks"] = MixedRanks(ranks)

    def _domain(self, name: str) -> Domain:
        return self._DOMAINS[name]

    def _check(self) -> None:
        """Refuse what the domains cannot."""

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with some fields changed.

        Args:
            **changes: new values, by the names of the fields.

        Returns:
            A part of the same class.

        Example:
            >>> from hstc_jax.system import Relay
            >>> Relay(antennas=2).replace(detector="zero_forcing")
            Relay(antennas=2, detector='zero_forcing')
        """
        for name in changes.keys() - set(self._names()):
            raise unknown(f"field of {type(self).__name__}", name, self._names())
        return dataclasses.replace(self, **changes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch, to which all the arrays broadcast."""
        return batch_shape(
            **{name: shape_of(x)[: -axes or None] for name, x, axes in self._aligned()._arrays()}
        )

    def __repr__(self) -> str:
        shown = (f"{name}={_printed(value)}" for name, value in self._stated())
        return f"{type(self).__name__}({', '.join(shown)})"

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        names = [name for name in self._names() if name not in self._static]
        static = tuple((name, _ByIdentity.of(getattr(self, name))) for name in self._static)
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
        return children, (static, self._ranks)

    @classmethod
    def tree_unflatten(cls, held: Any, children: Any) -> Self:
        # Gradients and axis specifications take this form too, so values are checked on use.
        static = {name: x.value if isinstance(x, _ByIdentity) else x for name, x in held[0]}
        names, part = [name for name in cls._names() if name not in static], object.__new__(cls)
        vars(part).update(static | dict(zip(names, children, strict=True)))
        vars(part).update(_static=tuple(static), _ranks=held[1])
        return part

    @classmethod
    def _names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    def _stated(self) -> Iterator[tuple[str, Any]]:
        """The fields that are not at their defaults."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_default = isinstance(value, str | int | float | None) and value == field.default
            if not is_default and not (isinstance(value, Part) and not any(value._stated())):
                yield field.name, value

    def _is_left_out(self, name: str) -> bool:
        """Whether a number has its default as a plain float, so that it need cost nothing."""
        return name in self._static

    def _with(self, **changes: Any) -> Self:
        """An unchecked copy. A static field that gets an array or a distribution becomes a leaf."""
        part = object.__new__(type(self))
        freed = {name for name, x in changes.items() if x is not getattr(self, name)}
        freed -= {name for name in freed if isinstance(changes[name], str | int)}
        vars(part).update(vars(self) | changes, _ranks=None, _is_as_made=False)
        vars(part)["_static"] = tuple(name for name in self._static if name not in freed)
        return part

    def _with_at(self, path: Sequence[str], **changes: Any) -> Self:
        """`_with` for the inner part that these names lead to."""
        if not path:
            return self._with(**changes)
        return self._with(**{path[0]: getattr(self, path[0])._with_at(path[1:], **changes)})

    def _arrays(self) -> Iterator[tuple[str, Any, int]]:
        """Each array or fading that has a batch, with its name and the number of its own axes."""
        for name in self._names():
            value = getattr(self, name)
            if isinstance(value, Part):
                yield from ((f"{name}.{inner}", *rest) for inner, *rest in value._arrays())  # type: ignore[misc]
            elif self._has_batch(name):
                yield name, value, int(name in self._PER_USER)

    def _has_batch(self, name: str) -> bool:
        value = getattr(self, name)
        is_number = name in self._DOMAINS and name not in self._static and value is not None
        return is_number or isinstance(value, Fields)

    def _mapped(self, function: Callable[[Any, int], Any]) -> Self:
        """With `function(value, own axes)` in place of each of the `_arrays`."""
        changes = {}
        for name in self._names():
            if isinstance(value := getattr(self, name), Part):
                changes[name] = value._mapped(function)
            elif self._has_batch(name):
                changes[name] = function(value, int(name in self._PER_USER))
        return self._with(**changes)

    def _batch_ranks(self) -> list[int]:
        return [len(shape_of(x)) - axes for _, x, axes in self._arrays()]

    def _aligned(self) -> Self:
        """With any axes that `vmap` or stacking put before every array in line with each other."""
        shapes = [shape_of(x) for _, x, _ in self._arrays()]
        wanted = aligned_shapes(shapes, self._batch_ranks(), self._ranks)
        if wanted == shapes:
            return self

        def reshaped(value: Any, _: int) -> Any:
            shape = wanted.pop(0)
            return jax.tree.map(
                lambda x: x.reshape(shape), broadcast_fields(value, shape_of(value))
            )

        return self._mapped(reshaped)

    def _in(self, dtype: Any) -> Self:
        """With checked arrays of this `dtype`, as `batched_jit` takes it."""
        part, changes = self._aligned(), dict[str, Any]()
        for name in self._names():
            if isinstance(value := getattr(part, name), Part):
                changes[name] = value._in(dtype)
            elif isinstance(value, Fields):
                changes[name] = checked_fields(value, dtype)
            elif part._has_batch(name):
                known = self._is_as_made and getattr(value, "dtype", None) == dtype
                changes[name] = (
                    value if known else checked_cast(name, value, dtype, self._domain(name))
                )
        return part._with(**changes)

    def _is_valid(self) -> Array:
        """For a part that is `_in` a dtype, where in its batch all the values are good."""
        flags = []
        for name in self._names():
            if isinstance(value := getattr(self, name), Part):
                flags.append(value._is_valid())
            elif self._has_batch(name):
                is_number = name in self._DOMAINS
                good = self._domain(name).holds(value) if is_number else all_valid(value)
                flags.append(jnp.atleast_1d(good).all(-1) if name in self._PER_USER else good)
        return functools.reduce(jnp.logical_and, jnp.broadcast_arrays(True, *flags))


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    """A user's object, which may have no hash."""

    value: Any

    @classmethod
    def of(cls, value: Any) -> Any:
        return value if isinstance(value, str | int | float) else cls(value)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def shape_of(value: Any) -> tuple[int, ...]:
    return getattr(value, "shape", ())


def broadcast_fields(value: Any, shape: tuple[int, ...]) -> Any:
    """An array, or every field of our own fading, in this shape. A user's fading has no batch."""
    if isinstance(value, Fields):
        fields = (jnp.broadcast_to(x, shape) for x in aligned(value))
        return value.tree_unflatten(None, fields)
    return jnp.broadcast_to(jnp.asarray(value), shape) if isinstance(value, _NUMERIC) else value


def _as_floats(name: str, value: Any, domain: Domain) -> Any:
    """Whole numbers become floats, so that `jax.grad` takes them."""
    check(name, array := numeric(name, value), domain)
    if isinstance(value, int | float) and not isinstance(value, np.generic):
        return float(value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0


def _is_static(field: dataclasses.Field[Any], value: Any) -> bool:
    """Counts, names and objects that are no pytrees; and a number left out, which costs nothing."""
    if isinstance(value, int) or (type(value) is float and value == field.default):
        return True
    is_pytree = all(isinstance(leaf, _NUMERIC) for leaf in jax.tree.leaves(value))
    return not is_pytree or (callable(value) and not hasattr(value, "sample"))


def _printed(value: Any) -> str:
    if isinstance(value, Fields):
        fields = (f"{name}={_printed(getattr(value, name))}" for name in value._DOMAINS)
        return f"{type(value).__name__}({', '.join(fields)})"
    if not isinstance(value, _NUMERIC) or isinstance(value, jax.core.Tracer):
        return getattr(value, "__name__", repr(value))
    if np.ndim(value) > 1 or np.size(value) > 8:
        return f"<{'×'.join(map(str, np.shape(value)))} array>"
    listed = ", ".join(f"{x:.6g}" for x in np.ravel(value).tolist())
    return f"[{listed}]" if np.ndim(value) else listed
