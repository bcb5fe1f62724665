"""A user's own fading distribution, given the methods that we call on ours."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.arguments import is_traced, sample_shape
from hstc_jax._core.batched import Unbatched
from hstc_jax._core.derivatives import with_derivative_of
from hstc_jax._core.distributions import Distribution
from hstc_jax._core.domains import NUMBER
from hstc_jax._core.elementary import divide, exp, log, log1p
from hstc_jax._core.part import Part
from hstc_jax._core.rows import to_bits, to_float

_TRIED = (2, 1, 1)  # the shape that a method is tried on, which no array of parameters fits
_FROM_CDF = ("mean", "sample")
_MEAN_NODES = 8192
_ROUNDING = 1e-5  # by which a CDF may leave 0 to 1


@dataclass(frozen=True, eq=False)
class _Opaque:
    """No pytree, so it can change unseen. Each of these is new to `jit`, and compiles anew."""

    distribution: Any

    def unflatten(self, _: Any) -> Any:
        return self.distribution


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Form:
    """`users` is the last axis that its methods need: (N,) if the users differ, and else ()."""

    structure: Any
    dtype: Any
    users: tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False)
class OwnDistribution(Part):
    """One distribution, or one for each user. Its arrays may be tables, so they are no batch.

    The users are the last axis, as they stand, unless `user` says whose each value is.
    """

    held: Unbatched
    form: _Form
    user: Any = None

    _DOMAINS = {"user": NUMBER}  # noqa: RUF012

    @property
    def shape(self) -> tuple[int, ...]:
        return self.form.users if self.user is None else self.user.shape

    @property
    def dtype(self) -> Any:
        return self.form.dtype

    @property
    def _distribution(self) -> Any:
        return self.form.structure.unflatten(self.held.arrays)

    def _in(self, dtype: Any) -> Self:
        return self

    def _for_all(self, values: Array) -> Array:
        """Only the user's code knows which parameter is whose, so it works for every user."""
        if self.user is None:
            return values
        return jnp.broadcast_to(values[..., None], values.shape + self.form.users)

    def _chosen(self, values: Any) -> Array:
        values = jnp.asarray(values, self.dtype)
        if self.user is None:
            return values
        values, user = jnp.broadcast_arrays(values, self.user[..., None])
        return jnp.take_along_axis(values, user[..., :1], -1)[..., 0]

    def has(self, method: str) -> bool:
        return hasattr(self._distribution, method)

    def sample(self, key: Array, shape: Any) -> Array:
        distribution = (
            lax.stop_gradient(self)._distribution if self.has("cdf") else self._distribution
        )
        shape = sample_shape(shape) + getattr(self.user, "shape", ()) + self.form.users
        drawn = self._chosen(distribution.sample(_splittable(key), shape))
        return with_derivative_of(at_its_quantile, drawn, self) if self.has("cdf") else drawn

    def quantile(self, uniform: Array) -> Array:
        """The least gain whose CDF reaches it, bit by bit, since floats order as their bits do."""
        held, info = lax.stop_gradient(self), jnp.finfo(self.dtype)
        wanted = jnp.where(uniform > 0, uniform, jnp.minimum(1 + uniform, 1 - 2 * info.eps))
        nothing = to_bits(jnp.zeros_like(wanted))

        def with_bit(below: Array, bit: Array) -> tuple[Array, None]:
            return jnp.where(held.cdf(to_float(below | bit)) < wanted, below | bit, below), None

        bits = 1 << np.arange(info.bits - 1, dtype=nothing.dtype)[::-1]
        below = lax.scan(with_bit, nothing, bits)[0]
        gain = to_float(below + 1)
        gain = jnp.where(jnp.isnan(held.cdf(gain)), jnp.nan, gain)
        return with_derivative_of(at_its_quantile, gain, self)

    def age(self, key: Array, gain: Array, correlation: Array) -> Array:
        given = map(self._for_all, (gain, correlation))
        return self._chosen(self._distribution.age(_splittable(key), *given))

    def capacity(self, snr: Array) -> Array:
        return jnp.asarray(self._distribution.capacity(snr), self.dtype)

    def cdf(self, x: Array) -> Array:
        endless = jnp.isinf(x)
        cdf = self._chosen(self._distribution.cdf(self._for_all(jnp.where(endless, 1, x))))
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
            mean = jnp.asarray(mean() if callable(mean) else mean, self.dtype).squeeze()
            return self._chosen(jnp.broadcast_to(mean, self.form.users))
        hidden, users = 2 * float(jnp.finfo(self.dtype).eps), self.form.users
        cdf_at = self._with(user=None).cdf

        def for_each(values: Any) -> Array:
            return lax.broadcast_in_dim(values, (len(values), *users), (0,))

        points = jnp.asarray(2.0 ** np.arange(-60, 80), self.dtype)
        cdf = lax.stop_gradient(cdf_at(for_each(points)))
        top = points[(cdf >= 1 - hidden).argmax(0)]
        bottom = points[(cdf >= 0.5 + 0.5 * cdf[:1]).argmax(0)] * hidden**0.75
        step = log(divide(top, bottom)) * (1 / _MEAN_NODES)
        nodes = for_each(0.5 + jnp.arange(_MEAN_NODES, dtype=self.dtype))
        x = bottom[None] * exp(step[None] * nodes)
        mean = bottom + step * (x * (1 - cdf_at(x))).sum(0)
        is_whole = (cdf >= 1 - hidden).any(0) & (top * hidden < 1e-3 * mean)
        return self._chosen(jnp.where(is_whole, mean, jnp.nan))


def with_user_index(distribution: Any) -> Any:
    """Any distribution, ready for its users to change their places or their axis."""
    is_own = isinstance(distribution, OwnDistribution)
    if not (is_own and distribution.form.users and distribution.user is None):
        return distribution
    return distribution._with(user=jnp.arange(distribution.form.users[0], dtype=jnp.int32))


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


def checked_distribution(
    name: str, distribution: Any, dtype: Any, *methods: str, users: int | None = None
) -> Any:
    """One of ours, or a user's that has the `methods`. "cdf" can stand in for "mean" and "sample".

    With a number of `users`, it may have parameters for each.
    """
    if isinstance(distribution, Distribution | OwnDistribution):
        return distribution._in(dtype)
    needed = {"cdf" if x in _FROM_CDF and not hasattr(distribution, x) else x for x in methods}
    for method in sorted(needed, reverse=True):
        if not hasattr(distribution, method):
            wanted = next(
                x
                for x in (method, "sample", "mean")
                if x in set(methods) and not hasattr(distribution, x)
            )
            lacking = (
                f"{wanted} method" if wanted == method else f"{wanted}, or a cdf to find it from,"
            )
            raise ValueError(
                f"{name} must be a distribution such as channel.HEAVY, or have a {lacking} "
                f"of its own, but it is {distribution!r}"
            )
    own = _in_a_form_that_works(name, distribution, dtype, needed, users)
    mean = own.mean if "mean" in set(methods) - needed else 1.0
    if not is_traced(mean) and np.isnan(mean).any():
        raise ValueError(f"{name} needs a mean of its own: its cdf does not reach 1 soon enough")
    return own


def _in_a_form_that_works(
    name: str, distribution: Any, dtype: Any, methods: set[str], users: int | None
) -> OwnDistribution:
    """It may be no pytree of numbers, or one of them may set a shape. Then it is `_Opaque`."""
    leaves, structure = jax.tree.flatten(distribution)
    ways = [(leaves, structure), *[([], _Opaque(distribution))] * (not is_traced(leaves))]
    errors = []
    for last_axis, (held, tree) in itertools.product([(), *[(users,)] * bool(users)], ways):
        own = OwnDistribution._unchecked(Unbatched(held), _Form(tree, dtype, last_axis), None)
        try:
            _try_all(name, own, methods)
        except ValueError as error:
            errors.append(error)
        else:
            return own
    hint = f"; a parameter for each transmitter needs {users} values" * bool(users)
    raise ValueError(f"{errors[len(ways) - 1]}{hint}") from errors[len(ways) - 1]


def _try_all(name: str, own: OwnDistribution, methods: set[str]) -> None:
    shape = _TRIED + own.shape
    tries: dict[str, Callable[[OwnDistribution, Array], Array]] = {
        "cdf": lambda own, ones: jnp.asarray(own._distribution.cdf(ones)),
        "sample": lambda own, _: own.sample(jax.random.key(0), _TRIED),
        "age": lambda own, ones: own.age(jax.random.key(0), ones, ones),
        "capacity": lambda own, ones: own.capacity(ones),
        "mean": lambda own, _: jnp.broadcast_to(own.mean, shape),
    }
    for method in sorted(methods):
        _try(f"the {method} of {name}", tries[method], own, shape)


def _try(
    what: str, method: Callable[..., Array], own: OwnDistribution, shape: tuple[int, ...]
) -> None:
    try:
        program = jax.make_jaxpr(method)(own, jax.ShapeDtypeStruct(shape, own.dtype))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be JAX code for one distribution, on arrays of any shape; it failed "
            f"with {type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error
    if (found := program.out_avals[0].shape) != shape:
        raise ValueError(
            f"{what} gave the shape {found} for {shape}; vmap over a batch of distributions"
        )
    if is_traced(program.consts):
        raise ValueError(f"{what} holds traced values, so make it a pytree, as a NamedTuple is")
