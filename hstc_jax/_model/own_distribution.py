"""A user's own fading distribution, given the methods that we call on ours."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import is_traced, sample_shape
from hstc_jax._core.batched import Unbatched
from hstc_jax._core.derivatives import with_derivative_of
from hstc_jax._core.elementary import divide, exp, log, log1p
from hstc_jax._core.fields import Distribution, checked_fields

_TRIED = (2, 3)  # the shape that a method is tried on
_MEAN_NODES = 8192
_ROUNDING = 1e-5  # by which a CDF may leave 0 to 1


@dataclass(frozen=True, eq=False)
class _Opaque:
    """No pytree, so it can change unseen. Each of these is new to `jit`, and compiles anew."""

    distribution: Any

    def unflatten(self, _: Any) -> Any:
        return self.distribution


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OwnDistribution:
    """One distribution. Its arrays may be tables, so they are no batch of parameters."""

    held: Unbatched
    structure: Any = field(metadata={"static": True})
    dtype: Any = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def _distribution(self) -> Any:
        return self.structure.unflatten(self.held.arrays)

    def has(self, method: str) -> bool:
        return hasattr(self._distribution, method)

    def sample(self, key: Array, shape: Any) -> Array:
        distribution = (
            lax.stop_gradient(self)._distribution if self.has("cdf") else self._distribution
        )
        drawn = jnp.asarray(distribution.sample(_splittable(key), sample_shape(shape)), self.dtype)
        return with_derivative_of(at_its_quantile, drawn, self) if self.has("cdf") else drawn

    def age(self, key: Array, gain: Array, correlation: Array) -> Array:
        return jnp.asarray(self._distribution.age(_splittable(key), gain, correlation), self.dtype)

    def capacity(self, snr: Array) -> Array:
        return jnp.asarray(self._distribution.capacity(snr), self.dtype)

    def cdf(self, x: Array) -> Array:
        endless = jnp.isinf(x)
        cdf = jnp.asarray(self._distribution.cdf(jnp.where(endless, 1, x)), self.dtype)
        # An outage is a gain below the threshold, so a distribution's probability of exactly 0 is
        # none at 0.
        cdf = jnp.where(endless, 1, cdf - jnp.where(x == 0, lax.stop_gradient(cdf), 0))
        return jnp.where(jnp.isnan(x) | (jnp.abs(cdf - 0.5) > 0.5 + _ROUNDING), jnp.nan, cdf)

    def cdf_and_log_sf(self, x: Array) -> tuple[Array, Array]:
        cdf = self.cdf(x)
        return cdf, jnp.where(cdf >= 1, -jnp.inf, log1p(-jnp.where(cdf >= 1, 0, cdf)))

    @property
    def mean(self) -> Array:
        """Its own `mean` if it has one. Otherwise ∫(1 − F), on a grid that is even in log x.

        That is NaN if the tail that the CDF's rounding hides could matter.
        """
        if hasattr(self._distribution, "mean"):
            mean = self._distribution.mean
            return jnp.asarray(mean() if callable(mean) else mean, self.dtype).reshape(())
        hidden = 2 * float(jnp.finfo(self.dtype).eps)
        points = jnp.asarray(2.0 ** np.arange(-60, 80), self.dtype)
        cdf = lax.stop_gradient(self.cdf(points))
        top = points[(cdf >= 1 - hidden).argmax()]
        bottom = points[(cdf >= 0.5 + 0.5 * cdf[0]).argmax()] * hidden**0.75
        step = log(divide(top, bottom)) * (1 / _MEAN_NODES)
        x = bottom * exp(step * (0.5 + jnp.arange(_MEAN_NODES, dtype=self.dtype)))
        mean = bottom + step * (x * (1 - self.cdf(x))).sum()
        return jnp.where((cdf >= 1 - hidden).any() & (top * hidden < 1e-3 * mean), mean, jnp.nan)


def _splittable(key: Array) -> Array:
    """A user's code may split its key, which our own streams' keys cannot be."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def at_its_quantile(x: Array, held: Any, moved: Any) -> Array:
    """A sampler's own slope would miss a parameter that weighs a random choice, as in a mixture."""
    # The log of the upper tail keeps its slope where the CDF rounds to 1.
    hazard = -jax.jvp(held.cdf_and_log_sf, (x,), (jnp.ones_like(x),))[1][1]
    return jnp.where(
        hazard > 0, divide(moved.cdf_and_log_sf(x)[1], jnp.where(hazard > 0, hazard, 1)), 0
    )


def checked_distribution(name: str, distribution: Any, dtype: Any, *methods: str) -> Any:
    """One of ours, or a user's that has the `methods`. "mean" can be worked out from "cdf"."""
    if isinstance(distribution, Distribution):
        return checked_fields(distribution, dtype)
    if isinstance(distribution, OwnDistribution):
        return distribution
    needed = {"cdf" if x == "mean" and not hasattr(distribution, x) else x for x in methods}
    for method in sorted(needed):
        if not hasattr(distribution, method):
            raise ValueError(
                f"{name} must be a distribution such as channel.HEAVY, or have a {method} "
                f"method of its own, but it is {distribution!r}"
            )
    leaves, structure = jax.tree.flatten(distribution)
    own = OwnDistribution(Unbatched(leaves), structure, dtype)
    try:
        _try_all(name, own, needed)
    except ValueError:  # as if it is no pytree of numbers, or one of them sets a shape
        if is_traced(leaves):
            raise
        own = OwnDistribution(Unbatched([]), _Opaque(distribution), dtype)
        _try_all(name, own, needed)
    mean = own.mean if "mean" in set(methods) - needed else 1.0
    if not is_traced(mean) and np.isnan(mean):
        raise ValueError(f"{name} needs a mean of its own: its cdf does not reach 1 soon enough")
    return own


def _try_all(name: str, own: OwnDistribution, methods: set[str]) -> None:
    tries: dict[str, Callable[[OwnDistribution], Array]] = {
        "cdf": lambda distribution: jnp.asarray(
            distribution._distribution.cdf(jnp.ones(_TRIED, distribution.dtype))
        ),
        "sample": lambda distribution: distribution.sample(jax.random.key(0), _TRIED),
        "age": lambda distribution: distribution.age(
            jax.random.key(0), *[jnp.ones(_TRIED, distribution.dtype)] * 2
        ),
        "capacity": lambda distribution: distribution.capacity(
            jnp.ones(_TRIED, distribution.dtype)
        ),
        "mean": lambda distribution: jnp.broadcast_to(distribution.mean, _TRIED),
    }
    for method in sorted(methods):
        _try(f"the {method} of {name}", tries[method], own)


def _try(what: str, method: Callable[[OwnDistribution], Array], own: OwnDistribution) -> None:
    try:
        program = jax.make_jaxpr(method)(own)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be JAX code for one distribution, on arrays of any shape; it failed "
            f"with {type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error
    if (shape := program.out_avals[0].shape) != _TRIED:
        raise ValueError(
            f"{what} gave the shape {shape} for {_TRIED}; vmap over a batch of distributions"
        )
    if is_traced(program.consts):
        raise ValueError(f"{what} holds traced values, so make it a pytree, as a NamedTuple is")
