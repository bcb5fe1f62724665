"""From uniforms to the fades of one kind of transmitter, at a mean of 1.

All arrays here are ([the relay's antennas, a user's], transmitters, ..., *batch), so that a device
makes vectors of the draws.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.domains import MAX_PATHS, SNR
from hstc_jax._core.elementary import amplitude, divide, power_of
from hstc_jax._core.part import broadcast_fields
from hstc_jax._core.streams import Streams, normal_at, on_the_circle, uniforms, uniforms_at
from hstc_jax._fading.ageing import Ageing, times, with_phases
from hstc_jax._fading.gain import Gain, usable_gain
from hstc_jax._model.own_distribution import OwnDistribution, with_user_index


class UnitFades(NamedTuple):
    """A power `gain`; or if it ages, an `Ageing` or two coefficients. Antennas add a `phase`."""

    gain: Any
    phase: Array | None = None

    def channels(self, correlation: Any) -> list[Array]:
        """The reported one and any later one: powers, or with antennas complex coefficients."""
        gain, phase = self
        if isinstance(gain, tuple):
            pair = gain.coefficients(correlation) if isinstance(gain, Ageing) else gain
            return [power_of(x) if phase is None else x * phase for x in pair]
        if phase is None:
            return [gain]
        return [times(phase, jnp.where(jnp.isnan(gain), gain, amplitude(gain)))]


def _static(default: Any) -> Any:
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Source:
    """Transmitters that fade, and all that their draws depend on. None is Rayleigh fading.

    `sizes` begins with their number, and ends with that of the relays. A `link`'s fading keeps its
    own mean, and has no axis for them. Only a user's own fading is drawn with its `correlation`.
    """

    fading: Any
    sizes: tuple[int, ...] = _static(())
    antennas: tuple[int, ...] = _static(())
    link: bool = _static(False)
    ages: bool = _static(False)
    correlation: Any = None

    @property
    def _is_own(self) -> bool:
        return isinstance(self.fading, OwnDistribution)

    @property
    def counts(self) -> tuple[int, int, int]:
        """The uniforms of one fade: for its ageing, for its reported gain, and for its phase."""
        is_ours = not (self.fading is None or self._is_own)
        form = jax.eval_shape(_gain_of, self.fading) if is_ours else _RAYLEIGH
        return Ageing.num_fresh(form) * self.ages, form.num_uniforms, bool(self.antennas)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the uniforms of one slot."""
        return sum(self.counts), *self.antennas, *self.sizes

    def numbers(self, draw: Callable[[bool, int], Array]) -> Array:
        """From `draw(is_for_ageing, count)`, so that ageing leaves the reports as they were."""
        fresh, *rest = self.counts
        reports = draw(False, sum(rest))
        return jnp.concatenate([draw(True, fresh), reports]) if fresh else reports

    def uniforms(self, seed: Any, stream: Any, trial: Array, dtype: Any, tries: int = 1) -> Array:
        """For each `trial`, whose last axis may stand for `tries`, from two words of `seed`.

        A transmitter's numbers at a relay do not depend on how many of either there are, nor on the
        block that the trial is in.
        """
        count, *middle, relays = self.sizes
        relay = lax.broadcasted_iota(jnp.uint32, (relays, *[1] * trial.ndim), 0)

        def draw(is_for_ageing: bool, kinds: int) -> Array:
            own = seed[1] + (2 * stream + int(is_for_ageing)) * MAX_PATHS + relay
            shape = count, kinds, *self.antennas, *middle
            words = seed[0], trial, own, np.arange(tries, dtype=np.uint32)
            found = uniforms_at(words, math.prod(shape), dtype)
            return jnp.moveaxis(found.reshape(shape + found.shape[1:]), 0, 1 + len(self.antennas))

        return self.numbers(draw)

    def at(self, numbers: Array, keys: tuple[Array, Array] | None = None) -> UnitFades:
        """The fades that `numbers` stand for. The fading's batch lines up with their last axes.

        With `keys`, a user's own `sample` is called, as that is far quicker than inverting its CDF.
        The second is for its `age`.
        """
        ageing, count, _ = self.counts
        fresh, own = numbers[:ageing], numbers[ageing : ageing + count]
        phase = on_the_circle(numbers[-1]) if self.antennas else None
        if self._is_own:
            return UnitFades(self._of_own_fading(own[0], fresh, keys), phase)
        gain = (
            Gain(jnp.full((), 0.5, numbers.dtype)) if self.fading is None else _gain_of(self.fading)
        )
        gain = gain if self.link or self.fading is None else gain.with_mean(jnp.ones_like(gain.b0))
        gain = jax.tree.map(lambda x: self.lined_up(x, numbers.ndim - 1), gain)
        return UnitFades(Ageing.of(gain, own, fresh) if self.ages else gain.at(own).total, phase)

    def lined_up(self, values: Array, rank: int) -> Array:
        """From a field, which has the transmitters last."""
        values = lax.broadcast_to_rank(values, rank)
        return values if self.link else jnp.moveaxis(values, -1, len(self.antennas))

    def _of_own_fading(self, uniform: Array, fresh: Array, keys: Any) -> Any:
        axis = -1 if self.link else len(self.antennas)  # of the users, whom its methods have last
        fading, uniform = with_user_index(self.fading), jnp.moveaxis(uniform, axis, -1)
        shape = np.broadcast_shapes(uniform.shape, fading.shape)
        fading = broadcast_fields(fading, shape) if self.fading.user is not None else self.fading
        if keys is None or not fading.has("sample"):
            gain = fading.quantile(jnp.broadcast_to(uniform, shape))
        else:
            gain = fading.sample(keys[0], shape[: len(shape) - len(fading.shape)])
        each = [jnp.where(SNR.holds(gain), gain, jnp.nan)]
        if self.ages:
            shape = np.broadcast_shapes(shape, self.correlation.shape)
            given = (jnp.broadcast_to(x, shape) for x in (gain, self.correlation))
            each.append(fading.age(keys[1], *given))
        mean = 1 if self.link else lax.broadcast_to_rank(fading.mean, len(shape))
        each = [jnp.moveaxis(divide(x, mean), -1, axis) for x in each]
        if not self.ages:
            return each[0]
        correlation = self.lined_up(self.correlation, len(shape))
        pair = with_phases(each[0], each[1], normal_at(fresh), correlation)
        return tuple(jnp.where((each[0] >= 0) & (each[1] >= 0), x, jnp.nan) for x in pair)


_RAYLEIGH = Gain(np.float32(0.5))  # type: ignore[arg-type]


def _gain_of(fading: Any) -> Gain:
    """With NaN for bad values."""
    gain, valid = usable_gain(fading)
    return gain._replace(b0=jnp.where(valid, gain.b0, jnp.nan))


def unit_gains(distribution: Any, key: Array, shape: tuple[int, ...], like: Array) -> Array:
    """Power gains of mean 1, with the transmitters last."""
    source = Source(distribution, (shape[-1],))
    numbers = uniforms(key, (*source.shape, *shape[:-1]), like.dtype)
    return jnp.moveaxis(source.at(numbers, (Streams(key)[0],) * 2).gain, 0, -1)
