"""Monte Carlo outage: sample, decode, and count the failures."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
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
from hstc_jax._core.platform import on_cpu
from hstc_jax._core.rows import materialised
from hstc_jax._core.streams import cipher_key
from hstc_jax._core.trials import MAX_TRIALS, WITHIN_A_SWEEP, checked_trials, with_progress
from hstc_jax._model.counting import counted, failures, packed
from hstc_jax._model.decoding import floats_per_draw
from hstc_jax._model.gains import Source, UnitFades
from hstc_jax._model.listing import Listed
from hstc_jax._model.own_distribution import OwnDistribution
from hstc_jax._model.parts import Model, Paths, model_ndim
from hstc_jax._model.sampling import Sources, at_unit_mean, sources_of, with_means

# A CPU's block stays in its caches. Pieces that Python calls are larger, to repay each call.
_IN_ONE_PROGRAM, _PIECE_BY_PIECE = 2**18, 2**21
_MOST_TRIALS, _ON_AN_ACCELERATOR = 4**8, 4**11
_EVENTS = 4  # that are counted before the users'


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


@functools.partial(jax.jit, static_argnums=(4, 5))
def _unit_fades(
    source: Source, seed: Array, stream: Array, first: Array, shape: tuple[int, ...], dtype: Any
) -> UnitFades:
    """Of the trials from the `first` on. `shape` ends with their number, and is otherwise 1."""
    trial = first + lax.broadcasted_iota(jnp.uint32, shape, len(shape) - 1)
    fading, correlation = (
        _with_trials_axis(x, int(not source.link)) for x in (source.fading, source.correlation)
    )
    keys = [cipher_key(*seed, first, 2 * stream + i) for i in (0, 1)]
    source = dataclasses.replace(source, fading=fading, correlation=correlation)
    return source.at(source.uniforms((seed[0], seed[1]), stream, trial, dtype), (keys[0], keys[1]))


@jax.jit
def _packed_failures(paths: Paths, user: Any, units: list[Sources], counts: Array) -> list[Array]:
    """Of a block, for as many users as the `counts` have room for."""
    paths, user = tuple(map(_with_trials_axis, paths)), _with_trials_axis(user, 1)
    fades = [with_means(x, at_unit_mean(x, own)) for x, own in zip(paths, units, strict=True)]
    return packed(failures(paths, fades, user, len(counts) - _EVENTS))


@jax.jit
def _with_counts(counts: Array, words: list[Array], left: Array) -> Array:
    """`counts` with those of a block, of which so many trials are `left` to count."""
    return counts + counted(words, left)[: len(counts)]


def _block_size(paths: Paths, batch: tuple[int, ...], numbers: int) -> int:
    """It is a power of four, so that most edits keep the sampler that was compiled for it."""
    most, elements = _MOST_TRIALS, known_size("a simulation or an estimate", math.prod(batch))
    if not (on_cpu() or WITHIN_A_SWEEP.value):
        most, numbers = _ON_AN_ACCELERATOR, accelerator_numbers() // 4
    fits = max(numbers // max(sum(map(floats_per_trial, paths)) * elements, 1), 1)
    return min(4 ** (fits.bit_length() // 2), most)


def _counter(
    paths: Paths, user: Array | None, key: Array, rank: int, block: int, trials: Any
) -> Callable[[Any, Array], Array]:
    """A function that adds a block to the counts. Its pieces are compiled apart, outside `jit`."""
    seed, sources = _seed_of(key), list(map(sources_of, paths))
    apart = materialised if is_traced(seed) else operator.call
    given = (1,) * rank + (block,), paths[0].users.rate.dtype

    def add_block(index: Any, counts: Array) -> Array:
        first = index * np.uint32(block)

        def of_source(path: int, number: int, source: Source) -> UnitFades:
            stream = np.uint32(len(Sources._fields) * path + number)
            return apart(lambda *x: _unit_fades(*x, *given), source, seed, stream, first)

        units = [x.each(functools.partial(of_source, path)) for path, x in enumerate(sources)]
        words = apart(_packed_failures, paths, user, units, counts)
        return _with_counts(counts, words, trials - first)

    return add_block


@jax.jit
def _seed_of(key: Array) -> Array:
    return jax.random.bits(key, (2,), jnp.uint32)


def _as_simulated(model: Model) -> Model:
    """With no beam to go stale, ageing leaves our distributions as they are."""
    users = model.users
    if users.antennas > 1 or isinstance(users.fading, OwnDistribution):
        return model
    return model._with(users=users._with(correlation=None))


def _simulation(counts: Any, valid: Any, trials: Any, dtype: Any) -> Simulation:
    """From NumPy's arrays or JAX's."""
    xp = counts.__array_namespace__()
    events, trials = xp.moveaxis(counts[1:], 0, -1), trials.astype(dtype)
    share = xp.where((valid & (counts[0] == 0))[..., None], events.astype(dtype) / trials, xp.nan)
    fields = events, share, *binomial_interval(share, trials)
    places = 0, 1, 2, slice(3, None)
    return Simulation(*(Proportion(*(x[..., at] for x in fields)) for at in places))


@batched_jit(core_ndim=(model_ndim, 1, SHARED, SHARED, STATIC), spread=by_compiler)
def _in_one_program(
    paths: Paths, listing: Array | None, key: Array, trials: Array, most: int
) -> Simulation:
    # The barrier keeps XLA from working on constant arguments, over a whole block, as it compiles.
    each = [Listed.of(model, listing) for model in lax.optimization_barrier(paths)]
    valid = functools.reduce(jnp.logical_and, (x.valid for x in each))
    listed, batch = tuple(_as_simulated(x.model) for x in each), valid.shape
    block = min(_block_size(listed, batch, _IN_ONE_PROGRAM), most)
    count = jnp.maximum(trials, 0).astype(jnp.uint32)
    add_block = _counter(listed, each[0].order, key, len(batch), block, count)
    start = jnp.zeros((_EVENTS + paths[0].num_users, *batch), jnp.int32)
    counts = lax.fori_loop(jnp.uint32(0), (count + (block - 1)) // block, add_block, start)
    return _simulation(counts, valid & (trials > 0), count, paths[0].users.rate.dtype)


@jax.jit
def _listed(paths: Paths, listing: Array) -> tuple[Paths, Array | None]:
    each = [Listed.of(model, listing) for model in paths]
    return tuple(x.model for x in each), each[0].order


def _piece_by_piece(paths: Paths, listing: Array | None, key: Array, trials: int) -> Simulation:
    """The loop is Python's, so it shows its progress and answers Ctrl-C."""
    batch = np.broadcast_shapes(paths[0].shape, () if listing is None else listing.shape[:-1])
    counts: Any = np.zeros((_EVENTS + paths[0].num_users, *batch), np.int32)
    paths, user = (paths, None) if listing is None else _listed(paths, listing)
    paths = jax.device_put(tuple(map(_as_simulated, paths)))
    block = _block_size(paths, batch, _PIECE_BY_PIECE)
    add_block = _counter(paths, user, key, len(batch), block, np.uint32(trials))
    for index in with_progress("Simulating", range(-(-trials // block))):
        counts, earlier = add_block(np.uint32(index), counts), counts
        jax.block_until_ready(earlier)  # or the device would fall far behind the loop
    found = _simulation(np.asarray(counts), True, np.uint32(trials), paths[0].users.rate.dtype)
    return jax.device_put(found)


def simulate(paths: Paths, listing: Array | None, key: Array, trials: Any) -> Simulation:
    """For checked paths, and a checked order or mask. The whole batch meets the same draws."""
    if not (is_traced(trials) and trials.shape == () and trials.dtype.kind in "iu"):
        trials = checked_trials(trials)
    given = paths, listing, key, trials
    if is_traced(given) or any(map(is_on_several_devices, jax.tree.leaves(given))):
        most = MAX_TRIALS if is_traced(trials) else 2 ** (trials - 1).bit_length()
        found = _in_one_program(
            *lax.stop_gradient(given[:2]), key, jnp.int32(trials), min(most, _ON_AN_ACCELERATOR)
        )
    else:
        found = _piece_by_piece(*given)
    if has_concrete_nan(found.outage.estimate):
        raise ValueError("a drawn gain was negative or not finite, or a priority was NaN")
    reason = "simulate counts events, so it has no derivative; use outage or estimate_outage"
    return refuse_derivative(reason, found, paths) if is_traced(paths) else found
