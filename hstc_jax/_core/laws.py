"""What makes a fading law a pytree of checked fields."""

from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np
from jax import Array

from hstc_jax._core.arguments import batch_shape, check, narrowed
from hstc_jax._core.conversion import evaluated, is_traced, numeric
from hstc_jax._core.domains import Domain
from hstc_jax._core.platform import float64_advice


class _MixedRanks(tuple[int, ...]):
    """The unequal ranks that a law's fields were made with, kept beside its leaves.

    `vmap`, `scan` and stacking put new axes before each field's own, where broadcasting would
    line them up with the wrong ones. A tree without this record, such as `in_axes`, matches any.
    """

    def __eq__(self, other: Any) -> bool:
        return other is None or tuple(self) == tuple(other)

    def __ne__(self, other: Any) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(None)


class Law:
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
        ranks = _MixedRanks(map(np.ndim, _fields(self)))
        if len(set(ranks)) > 1:
            object.__setattr__(self, "_ranks", ranks)

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        keys = map(jax.tree_util.GetAttrKey, self._DOMAINS)
        return list(zip(keys, _fields(self), strict=True)), self._ranks

    @classmethod
    def tree_unflatten(cls, ranks: Any, leaves: Any) -> Self:
        # Gradients and axis specifications take this form too, so values are checked on use.
        fading = object.__new__(cls)
        vars(fading).update(zip(cls._DOMAINS, leaves, strict=True))
        if ranks is not None:
            vars(fading)["_ranks"] = ranks
        return fading

    @property
    def shape(self) -> tuple[int, ...]:
        """The broadcast shape of the parameters."""
        return batch_shape(**dict(zip(self._DOMAINS, _lined_up_shapes(self), strict=True)))


def _fields(fading: Law) -> list[Any]:
    return [getattr(fading, name) for name in fading._DOMAINS]


def _lined_up_shapes(fading: Law) -> list[tuple[int, ...]]:
    """The fields' shapes, with the axes that all have gained since they were made in front."""
    shapes = [np.shape(field) for field in _fields(fading)]
    if fading._ranks is None:
        return shapes
    gained = {len(shape) - rank for shape, rank in zip(shapes, fading._ranks, strict=True)}
    new = min(gained)
    if len(gained) > 1 or new <= 0 or len({shape[:new] for shape in shapes}) > 1:
        return shapes
    rank = max(map(len, shapes))
    return [shape[:new] + (1,) * (rank - len(shape)) + shape[new:] for shape in shapes]


AnyLaw = TypeVar("AnyLaw", bound=Law)


def checked_law(fading: AnyLaw, dtype: Any) -> AnyLaw:
    """The law with arrays in `dtype` that broadcast against each other.

    An optimiser's update makes a law without its constructor, so every use checks again.
    """
    arrays = (
        narrowed(name, getattr(fading, name), dtype, domain)
        for name, domain in fading._DOMAINS.items()
    )
    pairs = zip(arrays, _lined_up_shapes(fading), strict=True)
    return fading.tree_unflatten(
        None, [x if x.shape == shape else x.reshape(shape) for x, shape in pairs]
    )


def refuse_inaccurate(values: Array) -> Array:
    if not is_traced(values) and evaluated(lambda x: (x != x).any(), values):
        raise ValueError(
            f"the shadowed-Rician distribution cannot be computed accurately in {values.dtype} "
            "here: m is too small, or omega/(2·b0) too large"
            + (f"; {float64_advice()}" if values.dtype == np.float32 else "")
        )
    return values
