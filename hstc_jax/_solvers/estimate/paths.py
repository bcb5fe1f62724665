"""A system's outage and its gradient by the best estimator that it has, and by simulation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.batched import SHARED, STATIC, batched_jit, by_compiler
from hstc_jax._core.elementary import divide, exp, log
from hstc_jax._core.estimates import ACCURACY, Estimate
from hstc_jax._core.routes import CLOSED_FORMS, link_is_exact, route_of
from hstc_jax._core.trials import norm
from hstc_jax._model.estimator import hidden_fields, sampled_outage
from hstc_jax._model.listing import Listed
from hstc_jax._model.own_distribution import with_user_index
from hstc_jax._model.parts import Model, Paths, model_ndim
from hstc_jax._solvers.assumptions import assumptions_of
from hstc_jax._solvers.estimate.conditional import conditional_estimate
from hstc_jax._solvers.estimate.mmse import mmse_estimate
from hstc_jax._solvers.outage.paths import Solver, either_fails, first_hop, second_hop
from hstc_jax._solvers.uplink import largest_whole_m, uplink_of


def solver_of(model: Model) -> Solver:
    """How its outage is best found."""
    assumptions, max_m = assumptions_of(model), largest_whole_m(model.users.fading)
    route = route_of("estimate_outage", assumptions)
    return Solver(route, max_m, route != "simulation" or link_is_exact(assumptions))


def estimated_first_hop(solver: Solver, listed: Listed, key: Array, trials: int) -> Estimate:
    """One relay's. A closed form counts as an estimate with no spread."""
    model, uplink = listed.model, uplink_of(listed)
    if solver.route == "cdi":
        fading = None if solver.max_m == 1 else with_user_index(model.users.fading)
        return conditional_estimate(key, uplink._replace(users=fading), trials)
    if solver.route == "mimo":
        rate = jnp.maximum(uplink.rate, jnp.finfo(uplink.rate.dtype).tiny ** 0.5)
        mixing = model.relay.antenna_correlation
        mixing = jnp.zeros((), rate.dtype) if mixing is None else mixing
        return mmse_estimate(key, uplink._replace(rate=rate), mixing, model.relay.antennas, trials)
    if solver.route == "simulation":
        unlinked = listed._replace(model=model._with(link=None, num_satellites=1))
        return _sampled(solver, unlinked, key, trials)
    outage = first_hop(solver, listed, each=False)
    half = ACCURACY[outage.dtype.name] * outage
    return Estimate(outage, 0 * lax.stop_gradient(outage), outage - half, outage + half, outage < 0)


def _sampled(solver: Solver, listed: Listed, key: Array, trials: int) -> Estimate:
    words = jnp.broadcast_to(jax.random.bits(key, (3,), jnp.uint32), (*listed.valid.shape, 3))
    return sampled_outage(words, listed.model, listed.order, trials, solver.replicates)


@batched_jit(core_ndim=(model_ndim, 1, SHARED, STATIC, STATIC), spread=by_compiler)
def estimate(
    paths: Paths, listing: Array | None, key: Array, solvers: tuple[Solver, ...], trials: int
) -> Estimate:
    keys = [key] if len(paths) == 1 else jax.random.split(key, len(paths))
    each = list(map(functools.partial(_on_path, listing, trials), paths, keys, solvers))
    return each[0] if len(each) == 1 else _over_paths(jax.tree.map(lambda *x: jnp.stack(x), *each))


def _unlinked(model: Model) -> Model:
    """So that a batch of links shares the work on the first hop, if that fails by itself."""
    return model._with(link=None, num_satellites=1) if model._hops_are_independent else model


def _on_path(
    listing: Array | None, trials: int, model: Model, key: Array, solver: Solver
) -> Estimate:
    """Each relay has its own estimate, because a power of one estimate would be biased."""
    listed, relays = Listed.of(model, listing), model.num_relays

    def at_relay(key: Array) -> Estimate:
        if not solver.link_is_exact:
            return _sampled(solver, listed, key, trials)
        first = estimated_first_hop(solver, Listed.of(_unlinked(model), listing), key, trials)
        first = jax.tree.map(lambda x: jnp.broadcast_to(x, listed.valid.shape), first)
        second = second_hop(listed, each=False)
        passed, doubt = lax.stop_gradient((1 - second, ACCURACY[second.dtype.name] * second))
        doubt = jnp.where(passed > 0, doubt, 0)
        both, low, high = (either_fails(x, second) for x in (first.estimate, first.low, first.high))
        undersampled = first.undersampled & (first.high * passed > doubt)
        return Estimate(both, first.stderr * passed, low - doubt, high + doubt, undersampled)

    if relays == 1:
        found = at_relay(key)
    else:
        found = _over_relays(lax.map(at_relay, jax.random.split(key, relays)), relays)
    low, high = jnp.clip(found.low, 0, 1), jnp.clip(found.high, 0, 1)
    numbers = found.estimate, found.stderr, low, high
    outage, stderr, low, high = (jnp.where(listed.valid, x, jnp.nan) for x in numbers)
    return Estimate(outage, stderr, low, high, found.undersampled)


class Hops(NamedTuple):
    """The outage, with one relay's probabilities of failing to decode and of reaching no satellite.

    Each is None where only a simulation can tell.
    """

    outage: Any
    first: Any
    second: Any


def hop_by_hop(model: Model, listing: Array, key: Array, solver: Solver, trials: int) -> Hops:
    """The values alone of `estimate` on one path.

    Where the hops do not fail apart, the link is blamed for what a perfect one would have saved.
    """
    listed, relays = Listed.of(model, listing), model.num_relays

    def first_hop_by(key: Array) -> Array:
        first = estimated_first_hop(solver, Listed.of(_unlinked(model), listing), key, trials)
        return jnp.where(
            listed.valid, jnp.broadcast_to(first.estimate, listed.valid.shape), jnp.nan
        )

    if solver.route == "simulation":
        return Hops(None, None, second_hop(listed, each=False) if solver.link_is_exact else None)
    if not model._hops_are_independent:
        both, model = first_hop_by(key), model._with(link=None, num_satellites=1)
        first = hop_by_hop(model, listing, key, solver_of(model), trials).first
        return Hops(both**relays, first, jnp.maximum(both - first, 0))
    second = second_hop(listed, each=False)
    if relays == 1 or solver.route in CLOSED_FORMS:
        first = first_hop_by(key)
        return Hops(either_fails(first, second) ** relays, first, second)
    each = lax.map(first_hop_by, jax.random.split(key, relays))
    return Hops(either_fails(each, second[None]).prod(0), each.mean(0), second)


def _over_relays(each: Estimate, relays: int) -> Estimate:
    """The interval is that of the estimates' mean, to the power of their number."""
    outage, held = each.estimate.prod(0), lax.stop_gradient(each)
    mean = held.estimate.mean(0)

    below, above = norm(held.estimate - held.low), norm(held.high - held.estimate)
    low, high = mean - below / relays, mean + above / relays
    stderr = relays * mean ** (relays - 1) * (norm(held.stderr) / relays)
    low = jnp.minimum(jnp.maximum(low, 0) ** relays, outage)
    return Estimate(outage, stderr, low, high**relays, jnp.any(each.undersampled, 0))


def _over_paths(each: Estimate) -> Estimate:
    """The product of independent estimates. Their intervals' widths add in squares, as logs."""
    outage, held = each.estimate.prod(0), lax.stop_gradient(each)
    is_seen, product = (held.low > 0).all(0), held.estimate.prod(0)
    below, above = (
        norm(log(jnp.where(is_seen[None], divide(x, held.estimate), 1)))
        for x in (held.low, held.high)
    )
    low = jnp.where(is_seen, product * exp(-below), 0 * product)
    high = jnp.where(is_seen, jnp.minimum(product * exp(above), 1), held.high.prod(0))
    own = jnp.eye(len(held.stderr), dtype=bool).reshape(-1, len(held.stderr), *[1] * outage.ndim)
    stderr = norm(jnp.where(own, held.stderr[None], held.estimate[None]).prod(1))
    return Estimate(outage, stderr, low, high, jnp.any(each.undersampled, 0))


REPLICATES = 16
_STUDENTS_T = 2.131449545559323  # its 97.5% point, for REPLICATES − 1 degrees of freedom


@functools.partial(jax.jit, static_argnums=3)
def gradient(net: Any, listing: Array | None, key: Array, trials: int) -> tuple[Estimate, Array]:
    """Also the outage."""
    hidden = _are_hidden(net)

    def total(net: Any, key: Array) -> tuple[Array, Estimate]:
        net = jax.tree.map(lambda x, hide: lax.stop_gradient(x) if hide else x, net, hidden)
        paths = net._paths()
        solvers = tuple(solver_of(model)._replace(replicates=REPLICATES) for model in paths)
        found = estimate(paths, listing, key, solvers, -(-trials // REPLICATES))
        return found.estimate.sum(), found

    def summary(slopes: Array, hide: bool) -> tuple[Array, ...]:
        slopes = slopes * jnp.nan if hide else slopes
        mean = slopes.mean(0)
        stderr = divide(norm(slopes - mean[None]), (REPLICATES * (REPLICATES - 1)) ** 0.5)
        half = jnp.hypot(_STUDENTS_T * stderr, ACCURACY[mean.dtype.name] * mean)
        return mean, stderr, mean - half, mean + half

    replicate = functools.partial(jax.grad(total, has_aux=True), net)
    slopes, outages = lax.map(replicate, jax.random.split(key, REPLICATES))
    summaries = jax.tree.map(summary, slopes, hidden)
    fields = jax.tree.transpose(jax.tree.structure(net), None, summaries)
    is_thin = outages.undersampled.sum(0) > REPLICATES // 2
    return Estimate(*fields, is_thin), outages.estimate.mean(0)  # type: ignore[call-arg]


def _are_hidden(net: Any) -> Any:
    """The system, with a flag for each leaf that has no derivative."""
    flags = []
    for path, model in zip(net.paths, net._paths(), strict=True):
        is_simulated = solver_of(model).route == "simulation"
        names = [f".{name}" for name in hidden_fields(model) if is_simulated]
        leaves = jax.tree.leaves_with_path(path)
        flags += [jax.tree_util.keystr(keys).startswith(tuple(names)) for keys, _ in leaves]
    return jax.tree.unflatten(jax.tree.structure(net), flags)
