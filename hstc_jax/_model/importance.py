"""Importance sampling for one relay of any model, by a mixture of tilted distributions.

Each user, each interferer and the link is a source of gains, one for each block and antenna. A tilt
t multiplies a source's density by exp(t·gain), which keeps our distributions in their family. The
mixture has a component for each user and for the link, in which that one fades, and a plain
component that bounds the weights. Pilot trials fit it by the cross-entropy method (Rubinstein,
1997).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax._core.distributions import Distribution
from hstc_jax._core.elementary import divide, exp, expm1, log, log_sum_exp
from hstc_jax._core.part import broadcast_fields
from hstc_jax._core.rows import materialised
from hstc_jax._core.streams import Streams, uniforms
from hstc_jax._fading.gain import Gain, GainParts, usable_gain
from hstc_jax._model.decoding import headroom
from hstc_jax._model.links import Link
from hstc_jax._model.parts import Model
from hstc_jax._model.sampling import Fades, at_unit_mean, drawn_units, with_means

_PLAIN_SHARE, _EVEN_SHARE = 0.25, 0.15  # the rest of the trials go by each component's failures
_COMMON = 0.3  # an outage above which plain trials are as good
_ROUNDS = 10
_BRIDGES = 5
_PILOT_TRIALS = 512, 4096
_DEEPEST, _STRONGEST = 22.0, -2.0  # depths, at which a Rayleigh mean is exp(−depth)
_BISECTIONS = 20
_NAMES = {
    ("users",): "users",
    ("link",): "link",
    ("relay", "interference"): "interferers",
    ("link", "interference"): "link_interferers",
}


class Source(NamedTuple):
    """Some transmitters' fading at a mean of 1, their true means, and their gains in a trial.

    The arrays have the transmitters on their only axis. `path` leads from a model to their part,
    whose field `scale` holds the means.
    """

    distribution: Gain
    mean: Array
    repeats: int
    path: tuple[str, ...]
    scale: str

    def tilt_at(self, depth: Array) -> Array:
        return divide(-expm1(depth), jnp.broadcast_to(self.distribution.tail_length, depth.shape))

    def tilted(self, depth: Array) -> tuple[Gain, Array]:
        distribution = jax.tree.map(lambda x: jnp.broadcast_to(x, depth.shape), self.distribution)
        return distribution.tilted(self.tilt_at(depth))

    def depth_for(self, mean: Array) -> Array:
        def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            low, step = state
            return jnp.where(self.tilted(low + step)[0].mean > mean, low + step, low), step / 2

        start = jnp.full_like(mean, _STRONGEST), jnp.full_like(mean, (_DEEPEST - _STRONGEST) / 2)
        return lax.fori_loop(0, _BISECTIONS, halve, start)[0]


def _candidates(model: Model) -> list[tuple[tuple[str, ...], Any, str, int]]:
    """Each part that fades, with its path, the field of its means, and its gains in a trial."""
    at_relay = model.num_blocks * model.relay.antennas
    onward, link = model.num_blocks * model.num_satellites, model.link
    parts = [
        (("users",), model.users, "mean_snr", at_relay * model.users.antennas),
        (("link",), link if link and link.fading is not None else None, "power", onward),
        (("relay", "interference"), model.relay.interference, "mean_inr", at_relay),
        (("link", "interference"), getattr(link, "interference", None), "mean_inr", onward),
    ]
    return [x for x in parts if x[1] is not None]


def sources_of(model: Model) -> list[Source]:
    """Those with one of our distributions, whose density we know. A stale beam's we do not."""
    found = []
    for path, part, scale, repeats in _candidates(model):
        has_our_distribution = isinstance(part.fading, Distribution | None)
        if not has_our_distribution or getattr(part, "correlation", None) is not None:
            continue
        mean = jnp.atleast_1d(getattr(part, scale))
        distribution = Gain(jnp.full_like(mean, 0.5))
        if part.fading is not None:
            distribution = usable_gain(broadcast_fields(part.fading, mean.shape))[0]
        mean *= distribution.mean if isinstance(part, Link) else 1
        found.append(
            Source(distribution.with_mean(jnp.ones_like(mean)), mean, repeats, path, scale)
        )
    return found


def tilts_reach_every_failure(model: Model) -> bool:
    """Users also fail where their channels line up, or their SNRs are too alike to order.

    And behind an amplifier, a user may fade in some blocks and the link in the others.
    """
    relay = model.relay
    shares_time = model.num_users == 1 or relay.decoding == "orthogonal"
    can_line_up = relay.antennas > 1 and not (shares_time and relay.interference is None)
    all_are_tilted = len(sources_of(model)) == len(_candidates(model))
    can_take_turns = model.num_blocks > 1 and not model._hops_are_independent
    can_tie = not (relay._keeps_order or shares_time)
    return all_are_tilted and not (can_line_up or can_tie or can_take_turns)


class Sample(NamedTuple):
    """A block of trials' fades, and the gains of each source as (transmitters, repeats, trials)."""

    fades: Fades
    gains: list[GainParts]

    @classmethod
    def drawn(cls, model: Model, key: Array, depths: list[Array], choice: Array) -> "Sample":
        """Each trial has its `choice` of a row of each source's `depths`.

        The sources' fades have no derivative: theirs comes from the density.
        """
        streams, gains, sources = Streams(key), [], sources_of(lax.stop_gradient(model))
        units = drawn_units(model, (streams[0], streams[1], streams[2]), choice.shape)
        for index, (source, depth) in enumerate(zip(sources, depths, strict=True)):

            def for_each_trial(table: Array) -> Array:
                return table.T[:, choice][:, None]

            # A tilt leaves the shapes as they are, so those stay one for each transmitter.
            plain = jax.tree.map(lambda x: x[:, None, None], source.distribution)
            tilted = jax.tree.map(for_each_trial, source.tilted(depth)[0])
            tilted = tilted._replace(m=plain.m, order=plain.order)
            shape = (plain.num_uniforms, len(source.mean), source.repeats, len(choice))
            numbers = uniforms(streams[3 + index], shape, depth.dtype)
            parts = materialised(Gain.at, tilted, numbers)
            gains.append(plain.untilted(parts, for_each_trial(source.tilt_at(depth))))

            unit, mean = getattr(units, name := _NAMES[source.path]), source.mean
            at = 0 if unit.phase is None else 2
            gain = parts.total.reshape(jnp.moveaxis(unit.gain, at, 0).shape)
            units = units._replace(**{name: unit._replace(gain=jnp.moveaxis(gain, 0, at))})
            model = model._with_at(
                source.path, **{source.scale: mean[0] if name == "link" else mean}
            )
        return cls(with_means(model, at_unit_mean(model, units)), gains)

    @property
    def totals(self) -> list[Array]:
        """(transmitters, trials), which is all of a source's gains that a tilt sees."""
        return [parts.total.sum(1) for parts in self.gains]

    def log_density(self, model: Model) -> Array:
        """(trials,), whose slope in the model is the score."""
        density = jnp.zeros_like(model.users.rate, shape=self.fades.users.shape[2])
        for source, parts in zip(sources_of(model), self.gains, strict=True):
            mean = jnp.where(jnp.isfinite(source.mean) & (source.mean > 0), source.mean, 1)
            distribution = source.distribution.with_mean(divide(mean, lax.stop_gradient(mean)))
            distribution = jax.tree.map(lambda x: x[:, None, None], distribution)
            density += distribution.log_joint_density(parts).sum((0, 1))
        return density


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


class Mixture(NamedTuple):
    """Each source's depths as (components, transmitters), and each component's share of trials.

    The first component is the plain distribution.
    """

    depths: list[Array]
    shares: Array

    def drawn(self, model: Model, key: Array, trials: int) -> tuple[Sample, Array]:
        """So many trials, and their weights."""
        uniform = jax.random.uniform(Streams(key)[7], (trials,), self.shares.dtype)
        choice = (uniform[None] >= jnp.cumsum(self.shares)[:-1, None]).sum(0, dtype=jnp.int32)
        sample = Sample.drawn(model, key, self.depths, choice)
        if len(self.shares) == 1:
            return sample, jnp.ones_like(uniform)
        ratios = self.log_ratios(sources_of(lax.stop_gradient(model)), sample)
        return sample, exp(-log_sum_exp(ratios, 0))

    def log_ratios(self, sources: list[Source], sample: Sample) -> Array:
        """(components, trials): each one's share times its density, over the plain density."""
        ratios = log(self.shares)[:, None]
        for source, depth, total in zip(sources, self.depths, sample.totals, strict=True):
            log_mgf = source.repeats * source.tilted(depth)[1].sum(1, keepdims=True)
            ratios += _product(source.tilt_at(depth), total) - log_mgf
        return ratios


def fitted_mixture(model: Model, user: Array | None, key: Array, trials: int) -> Mixture:
    """For an estimate from so many `trials`. If they are too few to repay a pilot, it is plain."""
    sources, dtype = sources_of(model), model.users.rate.dtype
    counts = [len(source.mean) for source in sources]
    faders = sum(n for source, n in zip(sources, counts, strict=True) if len(source.path) == 1)
    each = max(64, int(np.clip(trials // (10 * _ROUNDS), *_PILOT_TRIALS)) // (1 + faders))
    if not faders or trials < each * (1 + faders) * _ROUNDS:
        return Mixture([jnp.zeros((1, n), dtype) for n in counts], jnp.ones(1, dtype))
    component, even = np.arange(1 + faders).repeat(each), jnp.full(1 + faders, 1, dtype)
    own = np.split(np.eye(1 + faders, sum(counts), -1, dtype), np.cumsum(counts)[:-1], 1)

    def own_fades(depth: Array) -> list[Array]:
        """From a number between 0 and 1. The square gives steady distributions a finer scale."""
        return [_DEEPEST * depth[:, None] ** 2 * x for x in own]

    def improve(state: tuple[Mixture, Array], turn: Array) -> tuple[Any, None]:
        """The first turn tries every depth of each one's own fade, to learn where it fails."""
        mixture = state[0]
        ladder = jnp.tile((jnp.arange(each, dtype=dtype) + 0.5) / each, 1 + faders)
        pairs = zip(own, mixture.depths, strict=True)
        depths = [
            jnp.where(turn == 0, _DEEPEST * ladder[:, None] ** 2 * x[component], y[component])
            for x, y in pairs
        ]
        sample = Sample.drawn(model, Streams(key)[turn], depths, jnp.arange(len(component)))
        fails = headroom(model, sample.fades, user)[0] < 0
        found = own_fades(1 - fails.reshape(-1, each).mean(1, dtype=dtype))
        moved, outages = _towards_failures(sources, mixture, sample, fails)
        depths = [jnp.where(turn == 0, x, y) for x, y in zip(found, moved, strict=True)]
        return (mixture._replace(depths=depths), outages), None

    start = Mixture([jnp.zeros_like(x) for x in own], even / len(even)), even[1:]
    mixture, outages = lax.scan(improve, start, jnp.arange(_ROUNDS, dtype=jnp.uint32))[0]
    outages += jnp.finfo(dtype).tiny
    shares = _EVEN_SHARE / faders + (1 - _PLAIN_SHARE - _EVEN_SHARE) * divide(
        outages, outages.sum()
    )
    tilted = Mixture([x[1:] for x in mixture.depths], shares)
    if (
        not model._hops_are_independent
        and faders > model.num_users
        and sources[0].path == ("users",)
    ):
        tilted = _bridged(tilted)
    shares = jnp.where(outages.sum() < _COMMON, tilted.shares, 0)
    depths = [jnp.pad(x, ((1, 0), (0, 0))) for x in tilted.depths]
    return Mixture(depths, jnp.concatenate([1 - shares.sum(keepdims=True), shares]))


def _bridged(tilted: Mixture) -> Mixture:
    """An amplifier multiplies a user's gain by the link's, so the two can share a fade in any way.

    Half of the trials go to steps from each user's component to the link's, which is the last.
    """
    way = np.arange(1, _BRIDGES + 1, dtype=tilted.shares.dtype)[:, None, None] / (_BRIDGES + 1)
    steps = [x[None, :-1] * (1 - way) + x[None, -1:] * way for x in tilted.depths]
    depths = [jnp.concatenate([x, *y]) for x, y in zip(tilted.depths, steps, strict=True)]
    users = tilted.shares[:-1] * divide(tilted.shares.sum(), tilted.shares[:-1].sum())
    return Mixture(depths, jnp.concatenate([tilted.shares, *[users / _BRIDGES] * _BRIDGES]) / 2)


def _towards_failures(
    sources: list[Source], mixture: Mixture, sample: Sample, fails: Array
) -> tuple[list[Array], Array]:
    """Each component's means move to those of its own failures. Also gives their probability."""
    ratios = mixture.log_ratios(sources, sample)
    owned = ratios[1:] - log_sum_exp(ratios[1:], 0)[None]
    log_weight = jnp.where(fails[None], owned - log_sum_exp(ratios, 0)[None], -1e30)
    log_total = log_sum_exp(log_weight, 1)
    weight = exp(log_weight - log_total[:, None])
    # A mean of few failures is noisy in every transmitter, so the step is then a short one.
    effective = jnp.where(log_total > -1e20, divide(1, (weight * weight).sum(1)), 0)[:, None]
    step = divide(effective, effective + 0.5 * sum(len(source.mean) for source in sources))

    def moved(source: Source, depth: Array, total: Array) -> Array:
        old, seen = source.tilted(depth[1:])[0].mean, _product(weight, total.T) / source.repeats
        return jnp.concatenate([depth[:1], source.depth_for(old + step * (seen - old))])

    depths = list(map(moved, sources, mixture.depths, sample.totals))
    return depths, exp(log_total - math.log(len(fails)))
