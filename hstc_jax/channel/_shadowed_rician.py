"""Shadowed-Rician fading between the relay and the satellite."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._arguments import Values, batch_shape, check, narrowed, real, sample_shape
from hstc_jax._conversion import evaluated, float_dtype, is_traced, numeric
from hstc_jax._domains import DOMAINS, ELEVATION, NUMBER, SHADOWINGS
from hstc_jax._elementary import exp
from hstc_jax._kernels import kernel
from hstc_jax._platform import float64_advice
from hstc_jax.channel._gain import Parameters, draw_gain, log_pdf_of, mean_gain, tails

# Abdi, Lau, Alouini and Kaveh (2003): cubics in the elevation, highest power first.
_ELEVATION_FIT = (
    (-4.7943e-8, 5.5784e-6, -2.1344e-4, 3.2710e-2),
    (6.3739e-5, 5.8533e-4, -1.5973e-1, 3.5156),
    (1.4428e-5, -2.3798e-3, 1.2702e-1, -1.4864),
)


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


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True)
class ShadowedRician:
    """The distribution of the power gain |h|² = |√G + z|².

    The scattered part z is complex normal with power 2·`b0`. The line of sight's power G is gamma
    with shape `m` and mean `omega`. The parameters may be arrays, which broadcast. This is a
    pytree, so `jax.grad` with respect to it gives all three derivatives.

    A value that cannot be computed accurately raises `ValueError`, or is NaN under `jit`.
    """

    b0: Any
    m: Any
    omega: Any

    _ranks = None

    def __post_init__(self) -> None:
        for name, domain in DOMAINS.items():
            array = numeric(name, getattr(self, name))
            check(name, array, domain)
            if not isinstance(getattr(self, name), int | float | np.generic):
                object.__setattr__(self, name, array)
        _ = self.shape
        ranks = _MixedRanks(map(np.ndim, _fields(self)))
        if len(set(ranks)) > 1:
            object.__setattr__(self, "_ranks", ranks)

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        keys = map(jax.tree_util.GetAttrKey, DOMAINS)
        return list(zip(keys, _fields(self), strict=True)), self._ranks

    @classmethod
    def tree_unflatten(cls, ranks: Any, leaves: Any) -> Self:
        # Gradients and axis specifications take this form too, so values are checked on use.
        fading = object.__new__(cls)
        vars(fading).update(zip(DOMAINS, leaves, strict=True))
        if ranks is not None:
            vars(fading)["_ranks"] = ranks
        return fading

    @classmethod
    def from_elevation(cls, degrees: Values) -> Self:
        """The fit of Abdi, Lau, Alouini and Kaveh (2003), for elevations of 20° to 80°."""
        return cls(*_at_elevation(real("degrees", degrees, float_dtype(degrees), ELEVATION)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The broadcast shape of the parameters."""
        return batch_shape(**dict(zip(DOMAINS, _lined_up_shapes(self), strict=True)))

    @property
    def mean(self) -> Array:
        """E|h|² = 2·b0 + Ω."""
        return mean_gain(checked_parameters(self, float_dtype(*_fields(self))))

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Exact draws of shape `shape + self.shape`, differentiable in the parameters."""
        parameters = checked_parameters(self, float_dtype(*_fields(self)))
        return draw_gain(key, parameters, sample_shape(shape) + self.shape)

    def log_pdf(self, x: Values) -> Array:
        """The log of the density at `x`."""
        return refuse_inaccurate(log_pdf_of(*self._at(x)))

    def cdf(self, x: Values) -> Array:
        """P(|h|² ≤ x), with full relative accuracy however small it is."""
        return refuse_inaccurate(tails(*self._at(x))[0])

    def sf(self, x: Values) -> Array:
        """P(|h|² > x), with full relative accuracy however small it is."""
        return exp(refuse_inaccurate(tails(*self._at(x))[1]))

    def _at(self, x: Values) -> tuple[Parameters, Array]:
        points = real("x", x, float_dtype(x, *_fields(self)), NUMBER)
        batch_shape(x=points.shape, fading=self.shape)
        return checked_parameters(self, points.dtype), points


def _fields(fading: ShadowedRician) -> list[Any]:
    return [getattr(fading, name) for name in DOMAINS]


def _lined_up_shapes(fading: ShadowedRician) -> list[tuple[int, ...]]:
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


HEAVY = ShadowedRician(0.063, 0.739, 8.97e-4)
AVERAGE = ShadowedRician(0.126, 10.1, 0.835)
LIGHT = ShadowedRician(0.158, 19.4, 1.29)
PRESETS = dict(zip(SHADOWINGS, (HEAVY, AVERAGE, LIGHT), strict=True))


def checked_parameters(fading: ShadowedRician, dtype: Any) -> Parameters:
    """An optimiser's update makes a law without its constructor, so every use checks again."""
    arrays = (
        narrowed(name, getattr(fading, name), dtype, domain) for name, domain in DOMAINS.items()
    )
    pairs = zip(arrays, _lined_up_shapes(fading), strict=True)
    return Parameters(*(x if x.shape == shape else x.reshape(shape) for x, shape in pairs))


def refuse_inaccurate(values: Array) -> Array:
    if not is_traced(values) and evaluated(lambda x: (x != x).any(), values):
        raise ValueError(
            f"the shadowed-Rician distribution cannot be computed accurately in {values.dtype} "
            "here: m is too small, or omega/(2·b0) too large"
            + (f"; {float64_advice()}" if values.dtype == np.float32 else "")
        )
    return values


@kernel(0)
def _at_elevation(angle: Array) -> list[Array]:
    offset = jnp.where(ELEVATION.holds(angle), angle - 20, jnp.nan)
    # Ω's terms cancel to 1% of their size at 20°, so the cubics are expanded about it.
    cubics = (np.poly1d(cubic)(np.poly1d([1, 20])).coeffs for cubic in _ELEVATION_FIT)
    return [jnp.polyval(jnp.asarray(cubic, angle.dtype), offset) for cubic in cubics]
