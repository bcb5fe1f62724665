"""A system's outage by a closed form: each hop's, and both over all the paths."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.derivatives import with_derivative_of
from hstc_jax._core.domains import has_closed_form
from hstc_jax._core.elementary import divide, expm1
from hstc_jax._core.orders import by_user
from hstc_jax._core.shannon import estimated_share, required_snr, sum_before
from hstc_jax._core.slots import NEARLY
from hstc_jax._model.listing import Listed
from hstc_jax._model.parts import Model, Paths, model_ndim
from hstc_jax._solvers.outage.amplified import amplified_outage
from hstc_jax._solvers.outage.closed_forms import needed_sinr
from hstc_jax._solvers.outage.hops import outage_by_user, second_hop_of, total_outage
from hstc_jax._solvers.outage.interference import gain_cdf, interfered_outage
from hstc_jax._solvers.outage.zero_forcing import log_probabilities
from hstc_jax._solvers.uplink import Uplink, bounded_snr, uplink_of, whole_shapes


class Solver(NamedTuple):
    """A route's name, and the largest m of Nakagami users, which sizes their closed form.

    Unless the `link_is_exact`, a simulation takes in the link too. So many `replicates` of its
    gradient will be averaged.
    """

    route: str
    max_m: int = 0
    link_is_exact: bool = True
    replicates: int = 1


def first_hop(solver: Solver, listed: Listed, each: bool) -> Array:
    """One relay's outage, or with `each` that of each place.

    A link that does not fail apart from the first hop counts as a part of it.
    """
    model, uplink = listed.model, uplink_of(listed)
    if solver.route == "amplified":
        return amplified_outage(uplink, model, each)
    if solver.route == "interfered":
        return interfered_outage(uplink, model.relay.interference, each)
    if solver.route in ("rayleigh", "nakagami"):
        shapes = whole_shapes(model.users.fading, model.num_users, solver.max_m)
        outage = (outage_by_user if each else total_outage)(uplink._replace(users=shapes))
        return outage if solver.max_m <= 1 else _for_whole_m(outage, model.users.fading.m, each)
    uplink = uplink.spread()
    if solver.route == "nulled":
        logs = log_probabilities(uplink, model.relay.antennas)
        if (mixing := model.relay.antenna_correlation) is not None:
            logs *= jnp.broadcast_to(jnp.where(mixing == 0, 1, jnp.nan)[..., None], logs.shape)
        reached = jnp.where(uplink.present, sum_before(logs) + logs, 0)
    else:
        logs = reached = _log_probabilities_alone(uplink, model.users.fading)
    return 0 - expm1(reached if each else logs.sum(-1))


def _for_whole_m(outage: Array, m: Array, each: bool) -> Array:
    """NaN for a traced m that is not whole; and the form has no slope in m, so that is NaN too."""
    zero = jnp.where(has_closed_form(m, True), jnp.zeros_like(m), jnp.nan)
    zero = jnp.atleast_1d(with_derivative_of(lambda _, __, moved: jnp.nan * moved, zero, m))
    return outage + jnp.broadcast_to(zero.sum(-1, keepdims=each), outage.shape)


def _log_probabilities_alone(uplink: Uplink, distribution: Any) -> Array:
    means, turns = uplink.mean_snr, uplink.num_present.astype(uplink.rate.dtype)
    needed = needed_sinr(uplink._replace(rate=uplink.rate * turns))
    if uplink.receiver is not None:
        means *= estimated_share(uplink.receiver.estimation_error[..., None], means)
    hopeless = jnp.isinf(needed) | ((means == 0) & (needed > 0))
    counts = uplink.present & ~hopeless & (means > 0)
    gain = divide(jnp.where(counts, needed, 1), jnp.where(counts, means, 1))
    logs = -gain
    if distribution is not None:
        gain *= jnp.broadcast_to(distribution.mean, gain.shape)
        logs = distribution.cdf_and_log_sf(gain)[1]
    return jnp.where(counts, logs, jnp.where(hopeless, -jnp.inf, 0))


def second_hop(listed: Listed, each: bool) -> Array:
    """One relay's probability of reaching no satellite, or with `each` that of each place."""
    model, uplink = listed.model, uplink_of(listed)
    link, shape = model.link if model._hops_are_independent else None, uplink.mean_snr.shape
    if link is not None and link.is_steady:
        targets, snr = jnp.broadcast_to(uplink.targets(), shape), link._useful_snr(link.power)
        load, snr = sum_before(targets) + targets, jnp.broadcast_to(snr[..., None], shape)
        fails = (snr < required_snr(load * NEARLY)).astype(load.dtype)
        return jnp.where(uplink.present, fails, 0) if each else fails[..., -1]
    if link is None or (link.interference is None and link.distortion is None):
        fails = second_hop_of(uplink._replace(link=link))[0]
    else:
        fails = jnp.broadcast_to(_impaired_link(link, uplink.targets().sum(-1)), shape[:-1])
    fails **= model.num_satellites
    return jnp.where(uplink.present, fails[..., None], 0) if each else fails


def _impaired_link(link: Any, rate: Array) -> Array:
    """An SNR of G/(1 + I) must reach g/(1 − κ²·g), which no link does if that is negative."""
    distortion = jnp.asarray(0 if link.distortion is None else link.distortion, rate.dtype)
    needed, distortion, power = jnp.broadcast_arrays(bounded_snr(rate), distortion, link.power)
    hopeless = ~(needed * distortion < 1)
    needed, is_perfect = jnp.where(hopeless, 0, needed), jnp.isinf(power)
    gain = divide(needed, (1 - distortion * needed) * jnp.where(is_perfect, 1, power))
    return jnp.where(hopeless, 1, jnp.where(is_perfect, 0, gain_cdf(link, gain)))


def either_fails(first: Array, second: Array) -> Array:
    return first + (1 - first) * second


@batched_jit(core_ndim=(model_ndim, 1, STATIC, STATIC))
def exact_outage(
    paths: Paths, listing: Array | None, solvers: tuple[Solver, ...], each: bool
) -> Array:
    """Paths and relays fail independently, so their outages multiply."""

    def on_path(model: Model, solver: Solver) -> Array:
        listed = Listed.of(model, listing)
        outage = first_hop(solver, listed, each)
        if model.link is not None:
            outage = either_fails(outage, second_hop(listed, each))
        outage **= model.num_relays
        if each and listed.order is not None:
            outage = by_user(outage, listed.order, model.num_users)
        return jnp.where(listed.valid[..., None] if each else listed.valid, outage, jnp.nan)

    return functools.reduce(jnp.multiply, map(on_path, paths, solvers))
