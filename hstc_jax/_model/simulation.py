"""Monte Carlo outage: sample, decode, and count the failures."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from hstc_jax._core.arguments import has_concrete_nan, is_traced
from hstc_jax._core.batched import SHARED, STATIC, batched_jit, by_compiler, is_on_several_devices
from hstc_jax._core.blocks import accelerator_numbers, known_size
from hstc_jax._core.derivatives import refuse_derivative
from hstc_jax._core.intervals import binomial_interval
from hstc_jax._core.part import Part
from hstc_jax._core.pieces import piece
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.streams import cipher_key
from hstc_jax._core.trials import MAX_TRIALS, WITHIN_A_SWEEP, checked_trials, with_progress
from hstc_jax._model.counting import counted, failures, num_flags, packed
from hstc_jax._model.decoding import floats_per_draw
from hstc_jax._model.gains import Source, UnitFades
from hstc_jax._model.listing import Listed
from hstc_jax._model.own_distribution import OwnDistribution
from hstc_jax._model.parts import Model, Paths, model_ndim
from hstc_jax._model.sampling import Sources, at_unit_mean, sources_of, with_means

# The numbers that stay in a CPU's cache, and those that repay a call from Python.
_IN_CACHE, _IN_A_CALL = 2**18, 2**23
_MOST_TRIALS, _ON_AN_ACCELERATOR = 4**8, 4**11


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Proportion:
    """How often an event happened in a simulation.

    The interval is Wilson's, so with no events it is [0, 3.84/trials] and not a point.

    Attributes:
        events: the number of trials in which it happened.
        estimate: their share of all trials.
        low: the lower end of the 95% interval.
        high: the upper end.
    """

    events: Int[Array, "..."]
    estimate: Float[Array, "..."]
    low: Float[Array, "..."]
    high: Float[Array, "..."]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Simulation:
    """The failures that a simulation counted, each as a `Proportion`.

    Attributes:
        outage: (...) slots in which some user's message was lost.
        first_hop_outage: (...) slots in which the relay failed to decode some user.
        second_hop_outage: (...) slots that the satellite link could not carry.
        user_outage: (..., users) slots in which each user's message was lost.
    """

    outage: Proportion
    first_hop_outage: Proportion
    second_hop_outage: Proportion
    user_outage: Proportion


def floats_per_trial(model: Model) -> int:
    at_relay = floats_per_draw(model, model.num_users)
    interference = getattr(model.link, "interference", None)
    onward = model.num_satellites * (1 + (0 if interference is None else interference._count))
    onward *= model.num_blocks * model.relay.antennas
    return model.num_relays * model.users.antennas * max(at_relay, onward)


def _with_trials_axis(part: Any, axes: int = 0) -> Any:
    """After its batch, where a device has its vectors."""
    if isinstance(part, Part):
        return part._mapped(lambda x: _with_trials_axis(x.array, x.axes or 0), axes)
    return part if np.ndim(part) <= axes else jnp.expand_dims(part, -1 - axes)


@piece
def _unit_fades(
    source: Source, seed: Array, stream: Array, first: Array, *, shape: tuple[int, ...], dtype: Any
) -> UnitFades:
    """Of the trials from the `first` on. `shape` ends with their number, and is otherwise 1."""
    trial = first + lax.broadcasted_iota(jnp.uint32, shape, len(shape) - 1)
    fading, correlation = (
        _with_trials_axis(x, int(not source.link)) for x in (source.fading, source.correlation)
    )
    keys = [cipher_key(*seed, first, 2 * stream + i) for i in (0, 1)]
    source = dataclasses.replace(source, fading=fading, correlation=correlation)
    return source.at(source.uniforms((seed[0], seed[1]), stream, trial, dtype), (keys[0], keys[1]))


@piece
def _packed_failures(paths: Paths, user: Any, units: list[Sources], *, users: int) -> list[Array]:
    paths, user = tuple(map(_with_trials_axis, paths)), _with_trials_axis(user, 1)
    fades = [with_means(x, at_unit_mean(x, own)) for x, own in zip(paths, units, strict=True)]
    return packed(failures(paths, fades, user, users))


@piece
def _with_counts(counts: Array, words: list[Array], left: Array) -> Array:
    """`counts` with those of a block, of which so many trials are `left` to count."""
    return counts + counted(words, left)


def _decoded(paths: Paths, user: Any, units: Any, counts: Array, left: Any, users: int) -> Array:
    return _with_counts(counts, _packed_failures(paths, user, units, users=users), left)


@piece
def _decoded_in_parts(
    paths: Paths, user: Any, units: Any, counts: Array, left: Array, *, users: int, size: int
) -> Array:
    """A batch takes a block in parts of this `size`, which stay in a CPU's cache."""

    def add_part(index: Array, counts: Array) -> Array:
        def part_of(x: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, index * size, min(size, x.shape[-1]), -1)

        part = jax.tree.map(part_of, units)
        return _decoded(paths, user, part, counts, left - index * size, users)

    block = max(x.shape[-1] for x in jax.tree.leaves(units))
    return lax.fori_loop(np.uint32(0), (jnp.minimum(left, block) - 1) // size + 1, add_part, counts)


def _block_size(paths: Paths, batch: tuple[int, ...], numbers: int) -> int:
    """It is a power of four, so that most edits keep the sampler that was compiled for it."""
    most, elements = _MOST_TRIALS, known_size("a simulation or an estimate", math.prod(batch))
    if not (on_cpu() or WITHIN_A_SWEEP.value):
        most, numbers = _ON_AN_ACCELERATOR, accelerator_numbers() // 4
    fits = max(numbers // max(sum(map(floats_per_trial, paths)) * elements, 1), 1)
    return min(4 ** (fits.bit_length() // 2), most)


def _sampler(paths: Paths, seed: Array, rank: int, block: int) -> Callable[[Any], list[Sources]]:
    """From the first trial of a block, its `UnitFades`, for a batch of this `rank`."""
    sources, shape = list(map(sources_of, paths)), (1,) * rank + (block,)

    def of_source(first: Any, path: int, number: int, source: Source) -> UnitFades:
        stream = np.uint32(len(Sources._fields) * path + number)
        return _unit_fades(
            source, seed, stream, first, shape=shape, dtype=paths[0].users.rate.dtype
        )

    return lambda first: [
        x.each(functools.partial(of_source, first, path)) for path, x in enumerate(sources)
    ]


@jax.jit
def _seed_of(key: Array) -> Array:
    return jax.random.bits(key, (2,), jnp.uint32)


def _as_simulated(model: Model) -> Model:
    """With no beam to go stale, ageing leaves our distributions as they are."""
    users = model.users
    if users.antennas > 1 or isinstance(users.fading, OwnDistribution):
        return model
    return model._with(users=users._with(correlation=None))


def _simulation(model: Model, counts: Any, valid: Any, trials: Any) -> Simulation:
    """From NumPy's arrays or JAX's."""
    xp, dtype = counts.__array_namespace__(), model.users.rate.dtype
    events, trials = xp.moveaxis(counts[1:], 0, -1), trials.astype(dtype)
    share = xp.where((valid & (counts[0] == 0))[..., None], events.astype(dtype) / trials, xp.nan)
    fields = events, share, *binomial_interval(share, trials)
    places = 0, 1, 2, slice(3, 3 + model.num_users)
    return Simulation(*(Proportion(*(x[..., at] for x in fields)) for at in places))


@batched_jit(core_ndim=(model_ndim, 1, SHARED, SHARED, STATIC), spread=by_compiler)
def _in_one_program(
    paths: Paths, listing: Array | None, seed: Array, trials: Array, most: int
) -> Simulation:
    # The barrier keeps XLA from working on constant arguments, over a whole block, as it compiles.
    each = [Listed.of(model, listing) for model in lax.optimization_barrier(paths)]
    valid = functools.reduce(jnp.logical_and, (x.valid for x in each))
    listed, batch = tuple(_as_simulated(x.model) for x in each), valid.shape
    block, users = min(_block_size(listed, batch, _IN_CACHE), most), paths[0].num_users
    count, units_from = (
        jnp.maximum(trials, 0).astype(jnp.uint32),
        _sampler(listed, seed, len(batch), block),
    )

    def add_block(index: Array, counts: Array) -> Array:
        first = index * block
        return _decoded(listed, each[0].order, units_from(first), counts, count - first, users)

    start = jnp.zeros((num_flags(users), *batch), jnp.int32)
    counts = lax.fori_loop(jnp.uint32(0), (count + (block - 1)) // block, add_block, start)
    return _simulation(paths[0], counts, valid & (trials > 0), count)


@jax.jit
def _listed(paths: Paths, listing: Array) -> tuple[Paths, Array | None]:
    each = [Listed.of(model, listing) for model in paths]
    return tuple(x.model for x in each), each[0].order


def _piece_by_piece(paths: Paths, listing: Array | None, seed: Array, trials: int) -> Simulation:
    """The loop is Python's, so it shows its progress and answers Ctrl-C."""
    batch = np.broadcast_shapes(paths[0].shape, () if listing is None else listing.shape[:-1])
    model, (paths, user) = paths[0], (paths, None) if listing is None else _listed(paths, listing)
    paths, users = jax.device_put(tuple(map(_as_simulated, paths))), model.num_users
    block, part = (_block_size(paths, batch, x) for x in (_IN_A_CALL, _IN_CACHE))
    units_from, decoded = _sampler(paths, seed, len(batch), block), _decoded
    if part < block and math.prod(batch) > 1:
        decoded = functools.partial(_decoded_in_parts, size=part)
    counts: Any = np.zeros((num_flags(users), *batch), np.int32)
    for first in with_progress("Simulating", range(0, trials, block)):
        earlier, units = counts, units_from(np.uint32(first))
        counts = decoded(paths, user, units, counts, np.uint32(trials - first), users=users)
        jax.block_until_ready(earlier)  # or the device would fall far behind the loop
    return jax.device_put(_simulation(model, np.asarray(counts), True, np.uint32(trials)))


def simulate(paths: Paths, listing: Array | None, key: Array, trials: Any) -> Simulation:
    """For checked paths, and a checked order or mask. The whole batch meets the same draws."""
    if not (is_traced(trials) and trials.shape == () and trials.dtype.kind in "iu"):
        trials = checked_trials(trials)
    given = paths, listing, _seed_of(key), trials  # under `jit`, the seed is always traced
    if is_traced(given) or any(map(is_on_several_devices, jax.tree.leaves(given))):
        most = MAX_TRIALS if is_traced(trials) else 2 ** (trials - 1).bit_length()
        found = _in_one_program(
            *lax.stop_gradient(given[:3]), jnp.int32(trials), min(most, _ON_AN_ACCELERATOR)
        )
    else:
        found = _piece_by_piece(*given)
    if has_concrete_nan(found.outage.estimate):
        raise ValueError("a drawn gain was negative or not finite, or a priority was NaN")
    reason = "simulate counts events, so it has no derivative; use outage or estimate_outage"
    return refuse_derivative(reason, found, paths) if is_traced(paths) else found
