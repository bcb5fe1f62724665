"""The methods that all our fading laws share."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax._core.arguments import Values, batch_shape, real, sample_shape, whole
from hstc_jax._core.conversion import float_dtype, is_traced
from hstc_jax._core.domains import NUMBER, Domain
from hstc_jax._core.elementary import exp
from hstc_jax._core.fields import checked_fields, lined_up
from hstc_jax._core.laws import Law, refuse_inaccurate
from hstc_jax.channel._gain import Gain, draw_gain, log_pdf_of, mean_gain, tails

ANTENNAS = Domain("1 or more, and finite", 1, includes_low=True)


class Fading(Law):
    """The distribution of a power gain |h|². A subclass gives its fields and `_gain`."""

    def _gain(self) -> Gain:
        """Called on fields that are arrays of one shape and in their domains."""
        raise NotImplementedError

    def _of_branches(self, antennas: Any, *fields: Any) -> "Fading":
        raise NotImplementedError

    def combined(self, antennas: Values) -> "Fading":
        """The law of the sum of this many independent branches, as MRC or MRT gives it.

        It has the same methods, and `antennas` times the mean.
        """
        count, fields = whole("antennas", antennas, 1), lined_up(self)
        shape = batch_shape(fading=self.shape, antennas=count.shape)
        if not is_traced(antennas) and not count.shape:
            return self._of_branches(float(np.asarray(antennas)), *fields)
        given = (count.astype(float_dtype(*fields)), *fields)
        return self._of_branches(
            *(x if np.isscalar(x) else jnp.broadcast_to(x, shape) for x in given)
        )

    @property
    def mean(self) -> Array:
        """E|h|²."""
        return mean_gain(self._checked())

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Exact draws of shape `shape + self.shape`, differentiable in the parameters."""
        return draw_gain(key, self._checked(), sample_shape(shape) + self.shape)

    def log_pdf(self, x: Values) -> Array:
        """The log of the density at `x`."""
        return refuse_inaccurate(log_pdf_of(*self._at(x)))

    def cdf(self, x: Values) -> Array:
        """P(|h|² ≤ x), with full relative accuracy however small it is."""
        return refuse_inaccurate(tails(*self._at(x))[0])

    def sf(self, x: Values) -> Array:
        """P(|h|² > x), with full relative accuracy however small it is."""
        return exp(refuse_inaccurate(tails(*self._at(x))[1]))

    def cdf_and_log_sf(self, x: Values) -> tuple[Array, Array]:
        """`cdf(x)` and the log of `sf(x)` for the cost of one. The log never underflows."""
        cdf, log_sf = tails(*self._at(x))
        return refuse_inaccurate(cdf), refuse_inaccurate(log_sf)

    def _checked(self, *others: Any) -> "Fading":
        return checked_fields(self, float_dtype(*others, *jax.tree.leaves(self)))

    def _at(self, x: Values) -> tuple["Fading", Array]:
        points = real("x", x, float_dtype(x, *jax.tree.leaves(self)), NUMBER)
        batch_shape(x=points.shape, fading=self.shape)
        return self._checked(points), points
