"""What makes a fading distribution or a receiver a pytree of checked fields."""

import functools
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import batch_shape, check, checked_cast, has_concrete_nan, numeric
from hstc_jax._core.domains import Domain
from hstc_jax._core.platform import float64_advice


class MixedRanks(tuple[int, ...]):
    """The unequal ranks that a record's fields were made with, kept beside its leaves.

    `vmap`, `scan` and stacking put new axes before each field's own, where broadcasting would
    line them up with the wrong ones. A tree without this record, such as `in_axes`, matches any.
    """

    def __eq__(self, other: Any) -> bool:
        return other is None or tuple(self) == tuple(other)

    def __ne__(self, other: Any) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(None)


class Fields:
    """The base of a frozen dataclass with a field for each of its `_DOMAINS`."""

    _DOMAINS: ClassVar[dict[str, Domain]]
    _ranks = None

    def __post_init__(self) -> None:
        for name, domain in self._DOMAINS.items():
            array = numeric(name, getattr(self, name))
            check(name, array, domain)
            if not isinstance(getattr(self, name), int | float | np.generic):
                object.__setattr__(self, name, array)
        _ = self.shape
        ranks = MixedRanks(map(np.ndim, _fields(self)))
        if len(set(ranks)) > 1:
            object.__setattr__(self, "_ranks", ranks)

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        keys = map(jax.tree_util.GetAttrKey, self._DOMAINS)
        return list(zip(keys, _fields(self), strict=True)), self._ranks

    @classmethod
    def tree_unflatten(cls, ranks: Any, leaves: Any) -> Self:
        # Gradients and axis specifications take this form too, so values are checked on use.
        record = object.__new__(cls)
        vars(record).update(zip(cls._DOMAINS, leaves, strict=True))
        if ranks is not None:
            vars(record)["_ranks"] = ranks
        return record

    @property
    def shape(self) -> tuple[int, ...]:
        """The broadcast shape of the parameters."""
        return batch_shape(**dict(zip(self._DOMAINS, _aligned_shapes(self), strict=True)))


def _fields(record: Fields) -> list[Any]:
    return [getattr(record, name) for name in record._DOMAINS]


def aligned_shapes(shapes: list[Any], ranks: list[int], made_with: Any) -> list[tuple[int, ...]]:
    """The shapes, with the axes that all have gained in front.

    Their first `ranks` axes are their batch now, and so many were when they were `made_with`.
    """
    if made_with is None:
        return shapes
    gained = {now - before for now, before in zip(ranks, made_with, strict=True)}
    new = min(gained)
    if len(gained) > 1 or new <= 0 or len({shape[:new] for shape in shapes}) > 1:
        return shapes
    pairs = zip(shapes, ranks, strict=True)
    return [shape[:new] + (1,) * (max(ranks) - rank) + shape[new:] for shape, rank in pairs]


def _aligned_shapes(record: Fields) -> list[tuple[int, ...]]:
    shapes = [np.shape(field) for field in _fields(record)]
    return aligned_shapes(shapes, list(map(len, shapes)), record._ranks)


AnyFields = TypeVar("AnyFields", bound=Fields)


def aligned(record: Fields) -> list[Any]:
    """The fields, in shapes that broadcast against each other. Python numbers stay so."""
    pairs = zip(_fields(record), _aligned_shapes(record), strict=True)
    return [x if np.shape(x) == shape else x.reshape(shape) for x, shape in pairs]


def checked_fields(record: AnyFields, dtype: Any) -> AnyFields:
    """The record with arrays in `dtype` that broadcast against each other.

    An optimiser's update makes one without its constructor, so every use checks again.
    """
    pairs = zip(record._DOMAINS.items(), aligned(record), strict=True)
    return record.tree_unflatten(None, [checked_cast(name, x, dtype, d) for (name, d), x in pairs])


def all_valid(record: Fields) -> Array:
    """Where every field of a checked record is in its domain."""
    good = (domain.holds(getattr(record, name)) for name, domain in record._DOMAINS.items())
    return functools.reduce(jnp.logical_and, jnp.broadcast_arrays(*good))


def optional_fields(name: str, given: Any, kind: type[AnyFields], dtype: Any) -> AnyFields | None:
    if given is not None and not isinstance(given, kind):
        raise ValueError(f"{name} must be a {kind.__name__}, not {given!r}")
    return None if given is None else checked_fields(given, dtype)


def beside_users(record: AnyFields, batch: tuple[int, ...]) -> AnyFields:
    """The record in the shape of `batch`, with an axis of 1 for the users."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, batch)[..., None], record)


# One of `channel`'s distributions, or a user's object with `sample(key, shape)` and `cdf(x)`.
FadingLike: TypeAlias = Any


class Distribution(Fields):
    """The mark of `channel`'s own distributions, whose fields are a batch of parameters."""


def refuse_inaccurate(values: Array, num_blocks: int = 1) -> Array:
    if has_concrete_nan(values):
        raise ValueError(
            f"the fading's distribution cannot be computed accurately in {values.dtype} here: m "
            "is too small, the line of sight too strong, or a cdf of your own not from 0 to 1"
            + (f"; or {num_blocks} blocks are too many for its quadrature" * (num_blocks != 1))
            + (f"; {float64_advice()}" if values.dtype == np.float32 else "")
        )
    return values
