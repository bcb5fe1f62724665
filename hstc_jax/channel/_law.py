"""The methods that all our fading laws share."""

from __future__ import annotations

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
        """Return the distribution of the summed gain of several independent antennas.

        This is the gain under maximum-ratio combining (MRC) or transmission (MRT).

        Args:
            antennas: the number of branches, 1 or more. It may be an array of ints.

        Returns:
            A distribution with the same methods, and `antennas` times the mean.

        Example:
            >>> from hstc_jax import channel
            >>> print(f"{channel.Nakagami(2).combined(4).mean:.1f}")
            4.0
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
        """The mean power gain, `E|h|²`, in the shape of the parameters."""
        return mean_gain(self._checked())

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Draw power gains. The draws are exact, and differentiable in the parameters.

        Args:
            key: a JAX random key.
            shape: the axes of independent draws, which go in front of the result's others.

        Returns:
            Linear gains, of shape `shape + self.shape`.

        Example:
            >>> import jax
            >>> from hstc_jax import channel
            >>> channel.AVERAGE.sample(jax.random.key(0), 5).shape
            (5,)
        """
        return draw_gain(key, self._checked(), sample_shape(shape) + self.shape)

    def log_pdf(self, x: Values) -> Array:
        """Compute the natural logarithm of the probability density of the power gain.

        Args:
            x: linear power gains, which broadcast against the parameters.

        Returns:
            The log density, in the broadcast shape.

        Example:
            >>> from hstc_jax import channel
            >>> print(f"{channel.Nakagami(1).log_pdf(2.0):.2f}")
            -2.00
        """
        return refuse_inaccurate(log_pdf_of(*self._at(x)))

    def cdf(self, x: Values) -> Array:
        """Compute the probability that the power gain is `x` or less.

        It keeps its relative accuracy however small it is.

        Args:
            x: linear power gains, which broadcast against the parameters.

        Returns:
            The probabilities, in the broadcast shape.

        Example:
            >>> from hstc_jax import channel
            >>> print(f"{channel.AVERAGE.cdf(0.1):.4f}")
            0.0289
        """
        return refuse_inaccurate(tails(*self._at(x))[0])

    def sf(self, x: Values) -> Array:
        """Compute the probability that the power gain is above `x`, the survival function.

        It keeps its relative accuracy however small it is, which `1 - cdf(x)` does not.

        Args:
            x: linear power gains, which broadcast against the parameters.

        Returns:
            The probabilities, in the broadcast shape.

        Example:
            >>> from hstc_jax import channel
            >>> print(f"{channel.AVERAGE.sf(10.0):.1e}")
            3.7e-09
        """
        return exp(refuse_inaccurate(tails(*self._at(x))[1]))

    def cdf_and_log_sf(self, x: Values) -> tuple[Array, Array]:
        """Compute `cdf(x)` and the logarithm of `sf(x)`, for the cost of one of them.

        Args:
            x: linear power gains, which broadcast against the parameters.

        Returns:
            The two arrays, each in the broadcast shape. The logarithm never underflows.

        Example:
            >>> from hstc_jax import channel
            >>> cdf, log_sf = channel.AVERAGE.cdf_and_log_sf(100.0)
            >>> print(f"{cdf:.1f} {log_sf:.0f}")
            1.0 -272
        """
        cdf, log_sf = tails(*self._at(x))
        return refuse_inaccurate(cdf), refuse_inaccurate(log_sf)

    def _checked(self, *others: Any) -> "Fading":
        return checked_fields(self, float_dtype(*others, *jax.tree.leaves(self)))

    def _at(self, x: Values) -> tuple["Fading", Array]:
        points = real("x", x, float_dtype(x, *jax.tree.leaves(self)), NUMBER)
        batch_shape(x=points.shape, fading=self.shape)
        return self._checked(points), points
