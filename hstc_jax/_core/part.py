"""The base of systems, distributions and environments: a pytree that checks itself."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import batch_shape, check, checked_cast, is_traced, numeric
from hstc_jax._core.domains import Domain
from hstc_jax._core.layout import Entry, Layout, Place, refuse_ambiguous
from hstc_jax._core.text import unknown

_NUMERIC = (int, float, np.generic, np.ndarray, jax.Array)


class Part:
    """A subclass is a dataclass, whose fields are numbers, parts, choices or users' objects.

    The numbers are those of `_DOMAINS`. Each is a leaf whatever its value, or None if that is its
    default and it was left out. The fields that are `_PER_USER` have the users on their last axis,
    and the batch before it. Counts, names and objects that are no pytrees are static.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _DOMAINS: ClassVar[dict[str, Domain]] = {}
    _PER_USER: ClassVar[tuple[str, ...]] = ()
    _NOTHING_AT_ZERO: ClassVar[tuple[str, ...]] = ()

    _static: ClassVar[tuple[str, ...]] = ()
    _layout: ClassVar[Layout | None] = None
    # That of the whole from which it was taken, if that had gained axes.
    _outer: ClassVar[Layout | None] = None
    _is_as_made: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flattened_with_keys, cls._unflattened, cls._flattened
        )

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name in self._DOMAINS and not (value is None is field.default):
                vars(self)[field.name] = _as_floats(field.name, value, self._domain(field.name))
        self._line_up_with_origin()
        self._check()
        vars(self).update(_static=self._static_among(self._names()), _is_as_made=True)
        _ = self.shape
        vars(self)["_layout"] = Layout.of(self._entries())

    def _domain(self, name: str) -> Domain:
        return self._DOMAINS[name]

    def _check(self) -> None:
        """Refuse what the domains cannot."""

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with some fields changed.

        Args:
            **changes: new values, by the names of the fields.

        Returns:
            An object of the same class.

        Example:
            >>> from hstc_jax.system import Relay
            >>> Relay(antennas=2).replace(detector="zero_forcing")
            Relay(antennas=2, detector='zero_forcing')
        """
        refuse_other_fields(self, changes)
        part, layout = object.__new__(type(self)), self._outer or self._layout
        gained = self._gained()
        vars(part)["_origin"] = (layout, gained) if gained else None
        type(self).__init__(part, **self._fields() | changes)
        if layout is None or not gained:
            return part
        old = [(x.place, layout.lined_up(x, gained)) for x in self._entries()]
        is_alike = old == [(x.place, x.shape) for x in part._entries()]
        return part._laid_out_as(self) if is_alike else part

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch, to which all the arrays broadcast."""
        entries, layout = list(self._entries()), self._layout
        gained = () if layout is None else layout.gained_by_all(entries)
        shapes = ((x, layout.lined_up(x, gained) if layout else x.shape) for x in entries)
        return batch_shape(**{".".join(x.place): x.batch_of(shape) for x, shape in shapes})

    def __repr__(self) -> str:
        shown = (f"{name}={_printed(value)}" for name, value in self._stated())
        return f"{type(self).__name__}({', '.join(shown)})"

    def _flattened(self) -> tuple[list[Any], Any]:
        static = tuple((name, _ByIdentity.of(getattr(self, name))) for name in self._static)
        children = [getattr(self, name) for name in self._names() if name not in self._static]
        children = [x._taken_from(None) if isinstance(x, Part) else x for x in children]
        return children, (static, self._layout, self._outer)

    def _flattened_with_keys(self) -> tuple[list[Any], Any]:
        keys = (jax.tree_util.GetAttrKey(x) for x in self._names() if x not in self._static)
        children, held = self._flattened()
        return list(zip(keys, children, strict=True)), held

    @classmethod
    def _unflattened(cls, held: Any, children: Any) -> Self:
        # Gradients and axis specifications take this form too, so values are checked on use.
        static = {name: x.value if isinstance(x, _ByIdentity) else x for name, x in held[0]}
        names, part = [name for name in cls._names() if name not in static], object.__new__(cls)
        vars(part).update(static | dict(zip(names, children, strict=True)))
        vars(part).update(_static=tuple(static), _layout=held[1])
        layout = held[2] or held[1]
        if layout is not None and (held[2] or layout.gained_by_all(part._entries())):
            part = part._taken_from(layout)
            vars(part)["_outer"] = held[2]
        return part

    def _taken_from(self, outer: Layout | None) -> Self:
        """Itself and its parts, knowing their places in a whole, so that they can rebuild it."""
        if outer is None is self._outer:
            return self
        part = object.__new__(type(self))
        vars(part).update(vars(self), _outer=outer)
        if outer is not None:
            for name, inner in self._parts():
                vars(part)[name] = inner._taken_from(outer.at((*outer.root, name)))
        return part

    def _line_up_with_origin(self) -> None:
        """Fields that come from a whole that had gained axes keep those in front.

        So does an array that has the shape of the one whose place it takes.
        """
        origin, on_their_own = vars(self).pop("_origin", None), set()
        for name, inner in self._parts():
            axes, outer = int(name in self._PER_USER), inner._outer
            if outer is not None and (gained := outer.gained_by_all(inner._entries(axes))):
                origin = origin or (outer.at(outer.root[:-1]), gained)
            else:
                on_their_own.add(inner._gained())
            vars(self)[name] = inner._as_in_its_whole(axes)
        if origin is not None:
            vars(self).update(self._lined_up(*origin)._fields())
            refuse_ambiguous(list(self._entries()), origin[1], origin[0])
        for gained in filter(None, on_their_own):
            refuse_ambiguous(list(self._entries()), gained, None)

    def _gained(self) -> tuple[int, ...]:
        """The axes that all its arrays have gained in front, if those could be mistaken."""
        layout = self._outer or self._layout
        return () if layout is None else layout.gained_by_all(self._entries())

    def _lined_up(self, layout: Layout, gained: tuple[int, ...], axes: int = 0) -> Self:
        for entry in self._entries(axes):
            if entry.axes is None and layout.gained_by(entry) == gained:
                raise ValueError(
                    f"{'.'.join(entry.place[:-1])} is an object of your own that has become a "
                    f"batch of shape {gained}; use this batch through jax.vmap"
                )

        def reshaped(entry: Entry) -> Any:
            shape = layout.lined_up(entry, gained)
            return entry.array if shape == entry.shape else entry.array.reshape(shape)

        return self._mapped(reshaped, axes)

    def _laid_out_as(self, old: Part) -> Self:
        """Undo `_lined_up`, so that a copy keeps its structure, as the carry of a `scan` must."""
        changes = {}
        for name, value in self._fields().items():
            was = getattr(old, name, None)
            if isinstance(value, Part) and isinstance(was, Part):
                changes[name] = value._laid_out_as(was)
            elif name in self._DOMAINS and shape_of(value) != shape_of(was):
                changes[name] = value.reshape(shape_of(was))
        part = self._with(**changes)
        vars(part).update(_layout=old._layout, _outer=old._outer)
        return part

    def _as_in_its_whole(self, axes: int = 0) -> Self:
        """Lined up with the other parts of the whole from which it was taken."""
        outer = self._outer
        if outer is None or not (gained := outer.gained_by_all(self._entries(axes))):
            return self._aligned()
        return self._lined_up(outer, gained, axes)

    def _aligned(self) -> Self:
        """With arrays that broadcast against each other, whatever axes all have gained."""
        layout = self._layout
        if layout is None or not (gained := layout.gained_by_all(self._entries())):
            return self
        return self._lined_up(layout, gained)

    @classmethod
    @functools.cache
    def _names(cls) -> tuple[str, ...]:
        return tuple(field.name for field in dataclasses.fields(cls))

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._names()}

    def _parts(self) -> list[tuple[str, Part]]:
        return [(name, x) for name, x in self._fields().items() if isinstance(x, Part)]

    def _stated(self) -> Iterator[tuple[str, Any]]:
        """The fields that are neither left out nor a default choice."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_default = isinstance(value, str | int | None) and value == field.default
            if not is_default and not (isinstance(value, Part) and not any(value._stated())):
                yield field.name, value

    def _static_among(self, names: Any) -> tuple[str, ...]:
        return tuple(x for x in names if x not in self._DOMAINS and _is_static(getattr(self, x)))

    @classmethod
    def _unchecked(cls, *fields: Any) -> Self:
        """From fields that are all leaves or pytrees."""
        return cls._unflattened(((), None, None), fields)

    def _with(self, **changes: Any) -> Self:
        """An unchecked copy, of a part that is `_aligned`."""
        part = object.__new__(type(self))
        vars(part).update(vars(self) | changes, _layout=None, _outer=None, _is_as_made=False)
        static = {*self._static} - changes.keys() | {*part._static_among(changes)}
        vars(part)["_static"] = tuple(name for name in self._names() if name in static)
        return part

    def _with_at(self, path: Sequence[str], **changes: Any) -> Self:
        """`_with` for the inner part that these names lead to."""
        if not path:
            return self._with(**changes)
        return self._with(**{path[0]: getattr(self, path[0])._with_at(path[1:], **changes)})

    def _entries(self, axes: int = 0, place: Place = ()) -> Iterator[Entry]:
        """All its arrays. Each has `axes` own axes, or one if it is `_PER_USER`."""
        for name, value in self._fields().items():
            at, own = (*place, name), axes or int(name in self._PER_USER)
            if isinstance(value, Part):
                yield from value._entries(own, at)
            elif value is not None and name in self._DOMAINS:
                yield Entry(at, value, own)
            elif value is not None and name not in self._static:
                leaves = enumerate(jax.tree.leaves(value))
                yield from (Entry((*at, str(index)), x, None) for index, x in leaves)

    def _mapped(self, function: Callable[[Entry], Any], axes: int = 0, place: Place = ()) -> Self:
        """With the `function` of each of the `_entries` that has a batch."""
        changes = {}
        for name, value in self._fields().items():
            at, own = (*place, name), axes or int(name in self._PER_USER)
            if isinstance(value, Part):
                changes[name] = value._mapped(function, own, at)
            elif value is not None and name in self._DOMAINS:
                changes[name] = function(Entry(at, value, own))
        return self._with(**changes)

    def _in(self, dtype: Any) -> Self:
        """With checked arrays of this `dtype` that broadcast, as `batched_jit` takes it.

        An optimiser's update makes a part without its constructor, so every use checks again. A 0
        that can be seen to change nothing is left out, so that it closes no quick route.
        """
        part, changes = self._aligned(), dict[str, Any]()
        for name, value in part._fields().items():
            if isinstance(value, Part):
                changes[name] = value._in(dtype)
            elif value is not None and name in self._DOMAINS:
                is_known = part._is_as_made and hasattr(value, "dtype") and value.dtype == dtype
                if not is_known:
                    changes[name] = checked_cast(name, value, dtype, self._domain(name))
                if name in self._NOTHING_AT_ZERO and _is_plain_zero(value):
                    changes[name] = None
        return part._with(**changes)

    def _is_valid(self) -> Array:
        """For a part that is `_in` a dtype, where in its batch all the values are good."""
        flags = []
        for name, value in self._fields().items():
            is_part = isinstance(value, Part)
            if is_part or (value is not None and name in self._DOMAINS):
                good = value._is_valid() if is_part else self._domain(name).holds(value)
                flags.append(jnp.atleast_1d(good).all(-1) if name in self._PER_USER else good)
        return functools.reduce(jnp.logical_and, jnp.broadcast_arrays(*flags or [True]))


AnyPart = TypeVar("AnyPart", bound=Part)


def refuse_other_fields(record: Any, names: Any) -> None:
    known = [field.name for field in dataclasses.fields(record)]
    for name in (name for name in names if name not in known):
        raise unknown(f"field of {type(record).__name__}", name, known)


def optional_part(name: str, given: Any, kind: type[AnyPart], dtype: Any) -> AnyPart | None:
    if given is not None and not isinstance(given, kind):
        raise ValueError(f"{name} must be a {kind.__name__}, not {given!r}")
    return None if given is None else given._in(dtype)


def shape_of(value: Any) -> tuple[int, ...]:
    """That of an array or a part. A user's object has none, whatever it calls `shape`."""
    return value.shape if isinstance(value, Part | np.ndarray | jax.Array) else ()


def broadcast_fields(value: Any, shape: tuple[int, ...]) -> Any:
    """An array, or every number of a part, in this shape."""
    if isinstance(value, Part):
        return value._aligned()._mapped(lambda x: jnp.broadcast_to(x.array, shape))
    return jnp.broadcast_to(jnp.asarray(value), shape) if isinstance(value, _NUMERIC) else value


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    """A user's object, which may have no hash."""

    value: Any

    @classmethod
    def of(cls, value: Any) -> Any:
        return value if isinstance(value, str | int) else cls(value)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _as_floats(name: str, value: Any, domain: Domain) -> Any:
    """Whole numbers become floats, so that `jax.grad` takes them."""
    check(name, array := numeric(name, value, domain.absent), domain)
    if isinstance(value, int | float | np.integer) and not isinstance(value, np.floating):
        return float(value)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array * 1.0
    # A copy, as the caller may go on to change its own.
    return array.copy()[()] if isinstance(array, np.ndarray) else array


def _is_plain_zero(value: Any) -> bool:
    return not is_traced(value) and not np.ndim(value) and float(value) == 0


def _is_static(value: Any) -> bool:
    if isinstance(value, Part | int | None):
        return isinstance(value, int)
    is_pytree = all(isinstance(leaf, _NUMERIC) for leaf in jax.tree.leaves(value))
    return not is_pytree or (callable(value) and not hasattr(value, "sample"))


def _printed(value: Any) -> str:
    if isinstance(value, Part):
        return Part.__repr__(value) if value._DOMAINS else repr(value)
    if isinstance(value, bool | jax.core.Tracer) or not isinstance(value, _NUMERIC):
        return getattr(value, "__name__", repr(value))
    if np.ndim(value) > 1 or np.size(value) > 8:
        return f"<{'×'.join(map(str, np.shape(value)))} array>"
    listed = ", ".join(f"{x:.6g}" for x in np.ravel(value).tolist())
    return f"[{listed}]" if np.ndim(value) else listed
