"""A call of every public array function, for the tests that hold for all of them.

Each float argument is a batch of four, and none lies near a point where a choice changes.
Each solver meets every transformation through one call. `SHORT_FORMS` lists the others.
"""

import functools
import inspect
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hstc_jax import cdi, channel, csi, learn, link, mimo, sic
from hstc_jax._core import elementary
from hstc_jax.channel import ShadowedRician
from hstc_jax.system import (
    AmplifyForward,
    BestPath,
    DecodeForward,
    Fades,
    Interference,
    Relay,
    System,
    Users,
)

KEY = jax.random.key(0)
BATCH = 4
_RNG = np.random.default_rng(0)


def _near(*values):
    centre = np.squeeze(values)
    return centre * _RNG.uniform(0.9, 1.1, (BATCH, *centre.shape))


VALUES = {
    "snr": _near(21, 60, 2.5, 9, 33, 1.4),
    "ordered": _near(90, 20, 4),
    "share": _near(0.6, 0.3, 0.1),
    "scores": _near(1, 2, 0.5, 3, 1.5, 0.2),
    "samples": _RNG.gamma(3, size=(BATCH, 24)),
    "rate": _near(0.8),
    "low_rate": _near(0.1),
    "relay_snr": _near(1) * [40, 40, 400, 400],
    "power": _near(30),
    "b0": _near(0.15),
    "m": _near(2.5),
    "omega": _near(0.8),
    "x": _near(1) * [0.05, 0.6, 1.5, 4],
    "degrees": _near(45),
    "max_outage": _near(0.2),
    "temperature": _near(0.7),
    "correlation": _near(0.8),
    "floor": _near(0.05),
    "weights": _near(1, 0.6, 1.5, 0.8, 1.2, 0.4),
    "flaws": _near(0.05, 0.01, 0.002),
    "parts": _RNG.normal(0, 3, (BATCH, 4, 2, 2)),
    "chances": _near([0.1, 0.3, 0.2], [0.05, 0.4, 0.6]),
}
PRESENT = np.array([True, False, True, True, True, True])


class OwnLaw(NamedTuple):
    mean: float

    def sample(self, key, shape):
        return self.mean * jax.random.exponential(key, shape)

    def cdf(self, x):
        return -elementary.expm1(elementary.divide(-x, self.mean))


def policy(weights, obs):
    """Scores that use every number in the observation."""
    return weights * jnp.log1p(obs.snr) * (obs.reserve + obs.target_sinr) / jnp.sqrt(obs.budget)


def _two_steps(env):
    obs, state = env.reset(KEY)
    obs, state, first, *_ = env.step(KEY, state, obs.action_mask.argmax())
    obs, _, second, *_ = env.step(
        KEY, state, len(obs.action_mask) - 1 - obs.action_mask[::-1].argmax()
    )
    return first, second, obs.budget, obs.snr


def _slot_env(snr, rate, relay_snr):
    return _two_steps(learn.SlotEnv(6, rate, snr, relay_snr=relay_snr, auto_reset=True))


def _fair_env(snr, rate, correlation, floor):
    return _two_steps(learn.FairEnv(snr, rate, num_slots=2, correlation=correlation, floor=floor))


def _stale_env(ordered, rate, correlation):
    env = learn.StaleEnv(3, rate, ordered, correlation, auto_reset=True)
    obs, state = env.reset(KEY)
    state = env.step(KEY, state, obs.snr.argmax())[1]
    return env.step(KEY, state, 3)[2], env.evaluate(
        KEY, functools.partial(learn.best_subset, KEY, trials=9)
    )


def _system_env(ordered, rate, correlation):
    env = learn.Env(System(Users(ordered, rate, correlation=correlation)), auto_reset=True)
    obs, state = env.reset(KEY)
    return env.step(KEY, env.step(KEY, state, obs.snr.argmax())[1], 3)[2], obs.rates


def _best_margin(ordered, rate, correlation):
    env = learn.StaleEnv(3, rate, ordered, correlation)
    return learn.best_margin_db(KEY, env, trials=9, margins_db=[0, 3])


def _baseline(name):
    def one(ordered, rate):
        env = learn.FairEnv(ordered, rate, num_slots=2)
        return env.utility(env.evaluate(KEY, getattr(learn, name)))

    return _each(one)


def _each(function):
    """For functions of one problem, which users map over a batch themselves."""

    @functools.wraps(function)
    def mapped(**arguments):
        return jax.vmap(function)(**arguments)

    mapped.maps = True
    return mapped


def _law(method):
    return lambda b0, m, omega, x: getattr(ShadowedRician(b0, m, omega), method)(x)


def _scheduler(function):
    return lambda snr, rate, relay_snr: function(snr, rate, relay_snr=relay_snr)


def _with_link(function):
    """Our own laws take long to compile, and `second_hop_outage` has one."""
    return lambda snr, low_rate, power: function(snr, low_rate, OwnLaw(0.8), power, mask=PRESENT)


def _receiver(flaws):
    return sic.Receiver(flaws[..., 0], flaws[..., 1], flaws[..., 2])


def _beyond(function):
    return lambda snr, low_rate, weights, flaws: function(
        snr, low_rate, mask=PRESENT, rate_weights=weights, receiver=_receiver(flaws)
    )


def _weighted(function):
    return lambda snr, rate, weights: function(snr, rate, relay_snr=400.0, rate_weights=weights)


def _selector(function):
    return lambda snr, low_rate: function(snr, low_rate, 3)


def _with_size(snr, low_rate):
    counts = np.arange(BATCH) % 3 + 1
    relaxed = cdi.relaxed_optimum(snr[..., 1], low_rate, counts, size=3)
    return cdi.select(snr, low_rate, counts, size=3), relaxed


def _taken(snr, rate):
    schedule = csi.opportunistic(snr, rate)
    return schedule.take(snr), schedule.sum_rate


def _h(parts):
    return jax.lax.complex(parts[..., 0], parts[..., 1])


def _parts(h):
    return h.real, h.imag


def _with_antennas(function):
    return lambda parts, rate, relay_snr: function(_h(parts), 3 * rate, relay_snr=99 * relay_snr)


def _two_relays(snr):
    return snr.reshape(*snr.shape[:-1], 2, 3)


def _exact_system(snr, low_rate, weights, flaws, power):
    users, onward = Users(snr, low_rate, rate_weights=weights), DecodeForward(OwnLaw(0.8), power)
    net = System(users, Relay(receiver=_receiver(flaws)), onward, num_relays=2, num_satellites=2)
    return net.outage([4, 0, -1]), net.user_outage(PRESENT)


def _sampled_system(ordered, rate, correlation, flaws, power):
    users = Users(ordered, rate, correlation=correlation[..., None])
    relay = Relay(antennas=2, antenna_correlation=correlation / 2, receiver=_receiver(flaws))
    net = System(users, relay, DecodeForward(channel.Nakagami(1), power), num_blocks=2)
    return net.decode(net.sample(KEY), [2, 0])


def _searching_system(snr, rate, flaws, relay_snr):
    relay, onward = Relay(receiver=_receiver(flaws)), DecodeForward(OwnLaw(0.8), 1.0)
    return System(Users(snr, rate), relay, onward).schedule(Fades(snr, relay_snr))


def _amplified(ordered, low_rate, flaws, power, correlation):
    relay = Relay(receiver=_receiver(flaws), interference=Interference(ordered / 100))
    onward = AmplifyForward(channel.Nakagami(2), 30 * power, distortion=flaws[..., 1])
    return System(Users(ordered, low_rate), relay, onward, time_share=correlation).outage()


def _interfered_link(ordered, low_rate, power):
    others = Interference(ordered / 100, fading=channel.Rician(2.0))
    onward = DecodeForward(channel.Nakagami(2), power, interference=others)
    return System(Users(ordered, low_rate), link=onward).outage()


def _two_paths(ordered, rate, power, correlation):
    ordered = ordered[..., :2]  # joint decoding compiles every subset
    users = Users(ordered, rate)
    relay = Relay(antennas=2, decoding="joint", interference=Interference(ordered / 99))
    relayed = System(users, relay, AmplifyForward(None, power), time_share=correlation)
    net = BestPath(relayed, System(users.replace(mean_snr=ordered / 9), Relay(decoding="joint")))
    return net.decode(net.sample(KEY))


def _system(ordered, rate, fading=None, **relay):
    return System(Users(ordered, rate, fading=fading), Relay(**relay))


CALLS = {
    "channel.from_db": lambda x: channel.from_db(x),
    "channel.to_db": lambda x: channel.to_db(x),
    "channel.mean_snr": lambda x, power: channel.mean_snr(x, power),
    "channel.sample_snr": lambda snr: channel.sample_snr(KEY, snr, 2).swapaxes(0, 1),
    "channel.sample_aged_snr": lambda x, power, correlation: channel.sample_aged_snr(
        KEY, x, power, correlation
    ),
    "channel.fit_mean_snr": lambda samples: channel.fit_mean_snr(samples),
    "channel.fit_shadowed_rician": lambda samples: (
        channel.fit_shadowed_rician(samples).log_likelihood
    ),
    # All laws share one kernel for the density and one for both tails.
    "channel.ShadowedRician.cdf": _law("cdf"),
    "channel.ShadowedRician.log_pdf": _law("log_pdf"),
    "channel.Nakagami.sf": lambda m, omega, x: channel.Nakagami(m, omega).sf(x),
    # A draw's derivative in m is right in the mean alone, and has a test of its own.
    "channel.ShadowedRician.sample": lambda b0, omega: (
        ShadowedRician(b0, 2.5, omega).sample(KEY, 5).T
    ),
    "channel.ShadowedRician.from_elevation": lambda degrees: (
        ShadowedRician.from_elevation(degrees).mean
    ),
    "link.slant_range_km": lambda power, degrees: link.slant_range_km(20 * power, degrees),
    "link.doppler_correlation": lambda power, x, m: link.doppler_correlation(power, x, 5 * m),
    "link.free_space_loss_db": lambda power, x: link.free_space_loss_db(power, x),
    "link.thermal_noise_dbm": lambda x, m, power: link.thermal_noise_dbm(
        x, noise_figure_db=m, antenna_temperature_k=power
    ),
    "link.Budget.snr_db": lambda x, power, m, b0, omega, degrees: link.Budget(
        frequency_ghz=x, eirp_dbw=power, g_over_t_db=m, bandwidth_mhz=b0, losses_db=omega
    ).snr_db(degrees),
    "link.path_loss_db": lambda x, power, m, omega: link.path_loss_db(
        x, power, m, reference_m=omega + 0.3
    ),
    "link.sample_distance_m": lambda x, power: link.sample_distance_m(KEY, x, power, 2).T,
    "link.sample_path_loss_db": lambda power, m, x: link.sample_path_loss_db(KEY, power, 2, m, x),
    "sic.sinr": lambda snr: sic.sinr(snr),
    "sic.rates": lambda snr: sic.rates(snr),
    "sic.satellite_sinr": lambda share, relay_snr: sic.satellite_sinr(share, relay_snr),
    "sic.goodput": lambda snr, low_rate, relay_snr: sic.goodput(snr, low_rate, relay_snr=relay_snr),
    "sic.power_split": lambda ordered, rate, relay_snr: sic.power_split(
        ordered, rate, relay_snr=relay_snr
    ),
    "sic.power_split with a receiver": lambda snr, low_rate, weights, flaws: sic.power_split(
        snr,
        low_rate / 20,
        relay_snr=3.0,
        rate_weights=weights,
        receiver=_receiver(flaws),
        mean_snr=snr,
    ),
    "csi.tdma": lambda snr, relay_snr: csi.tdma(snr, relay_snr=relay_snr),
    **{
        f"csi.{name}": _scheduler(getattr(csi, name))
        for name in (
            "gius",
            "lbus",
            "optimal",
            "exhaustive",
            "bounds",
            "opportunistic",
            "max_scheduled",
        )
    },
    "csi.optimal with weights": _weighted(csi.optimal),
    "csi.exhaustive with weights": _weighted(csi.exhaustive),
    "csi.bounds with a margin": lambda snr, rate, m: csi.bounds(snr, rate, margin_db=m),
    "csi.is_feasible": lambda snr, rate: csi.is_feasible(snr, rate, 5),
    "csi.Schedule.take": _taken,
    **{
        f"cdi.{name}": _with_link(getattr(cdi, name))
        for name in ("outage", "log_success", "user_outage")
    },
    "cdi.outage_floor": _beyond(cdi.outage_floor),
    "cdi.user_outage with Nakagami users": lambda ordered, rate: cdi.user_outage(
        ordered, rate, user_fading=channel.Nakagami([2, 1, 2])
    ),
    "cdi.estimate_outage": _beyond(
        functools.partial(cdi.estimate_outage, KEY, trials=9, user_fading=channel.Rician(2.0))
    ),
    "cdi.max_rate with a receiver": _beyond(
        lambda snr, rate, **model: cdi.max_rate(snr, 2, 3 * rate, OwnLaw(1.0), 30.0, **model)
    ),
    "cdi.exhaustive with a receiver": _beyond(functools.partial(cdi.exhaustive, num_scheduled=2)),
    "cdi.simulate": _with_link(
        functools.partial(
            cdi.simulate,
            KEY,
            trials=99,
            user_fading=channel.Nakagami(1.5),
            decoding="strongest_first",
        )
    ),
    **{
        f"cdi.{name}": _selector(getattr(cdi, name)) for name in ("select", "optimal", "exhaustive")
    },
    "cdi.aoius": _selector(lambda *given: cdi.aoius(KEY, *given, max_iterations=4)),
    "cdi.relaxed_optimum": lambda power, low_rate: cdi.relaxed_optimum(power, low_rate, 3),
    "cdi.select with a size": _with_size,
    "cdi.first_hop_outage": lambda snr, low_rate: cdi.first_hop_outage(snr, low_rate),
    "cdi.second_hop_outage": lambda m, power, rate, weights: cdi.second_hop_outage(
        channel.Rician(m).combined(2), power, rate, 5, rate_weights=weights
    ),
    "cdi.theorem3_residual": lambda ordered, rate: cdi.theorem3_residual(ordered, rate),
    "cdi.max_scheduled": lambda snr, low_rate, max_outage: cdi.max_scheduled(
        snr, low_rate, max_outage, search_limit=3
    ),
    "cdi.max_rate": lambda snr, max_outage: cdi.max_rate(snr, 2, max_outage),
    "csi.best_path": lambda snr, rate, chances: csi.best_path(
        _two_relays(snr), rate, 900 * chances, visible=PRESENT[:3], scheduler=csi.opportunistic
    ),
    "cdi.best_path_outage": lambda share, chances: cdi.best_path_outage(
        share[..., :2], chances, visible=PRESENT[:3]
    ),
    "cdi.select_for_paths": lambda snr, low_rate, chances: cdi.select_for_paths(
        _two_relays(snr), low_rate, 2, chances
    ),
    "cdi.second_hop_outage over blocks": lambda power, rate: cdi.second_hop_outage(
        OwnLaw(0.8), power, rate, 2, num_blocks=3
    ),
    "cdi.estimate_outage over blocks": lambda ordered, rate: cdi.estimate_outage(
        KEY, ordered, rate, trials=9, num_blocks=2
    ),
    "mimo.sample_channel": lambda power, correlation: _parts(
        mimo.sample_channel(KEY, power, 2, correlation=correlation)
    ),
    "mimo.beamform": lambda parts: _parts(mimo.beamform(_h(parts))),
    "mimo.sinr": lambda parts: (
        mimo.sinr(_h(parts)),
        mimo.sinr(_h(parts), order=[2, 0], detector="zero_forcing"),
    ),
    "mimo.decoding_order": lambda parts: mimo.decoding_order(_h(parts)),
    "mimo.is_feasible": lambda parts, rate: mimo.is_feasible(_h(parts), 3 * rate),
    "mimo.schedule": _with_antennas(mimo.schedule),
    "mimo.exhaustive": _with_antennas(mimo.exhaustive),
    "mimo.zero_forcing_outage": lambda ordered, rate, power: mimo.zero_forcing_outage(
        ordered, rate, 3, OwnLaw(0.8), power
    ),
    "mimo.estimate_outage": lambda ordered, rate, correlation: mimo.estimate_outage(
        KEY, ordered, rate, 2, trials=9, correlation=correlation
    ),
    "system.System.outage": _exact_system,
    "system.AmplifyForward": _amplified,
    "system.Interference": _interfered_link,
    "system.BestPath": _two_paths,
    "system.System.decode": _sampled_system,
    "system.System.schedule": _searching_system,
    "system.System.select": lambda snr, rate, weights: (
        _system(snr, rate, decoding="orthogonal").replace(rate_weights=weights).select(2)
    ),
    "system.System.estimate_outage": lambda ordered, rate: (
        _system(ordered, rate, antennas=2).replace(num_relays=2).estimate_outage(KEY, trials=9)
    ),
    "system.System.simulate": lambda ordered, rate: _system(
        ordered, 2 * rate, antennas=2, decoding="best_order"
    ).simulate(KEY, trials=99),
    "learn.greedy_schedule": lambda scores, snr, rate: learn.greedy_schedule(scores, snr, rate),
    "learn.sample_schedule": lambda scores, snr, rate, temperature: learn.sample_schedule(
        KEY, scores, snr, rate, temperature=temperature
    ),
    "learn.log_probability": _each(
        lambda scores, snr, rate: learn.log_probability(
            jax.tree_util.Partial(policy, scores), snr, rate, [1, 4], num_scheduled=3
        )
    ),
    "learn.soft_schedule": lambda scores, snr, rate, temperature: learn.soft_schedule(
        scores, snr, rate, temperature=temperature, num_scheduled=3
    ),
    "learn.SlotEnv": _each(_slot_env),
    "learn.FairEnv": _each(_fair_env),
    "learn.Env": _each(_system_env),
    "learn.best_subset": _each(_stale_env),
    "learn.best_margin_db": _each(_best_margin),
    "learn.sum_rate_labels": _each(lambda snr, rate: learn.sum_rate_labels(KEY, 2, 6, rate, snr)),
    "learn.outage_labels": _each(
        lambda low_rate, power: learn.outage_labels(KEY, 2, 4, low_rate, 2, power)
    ),
    **{
        f"learn.{name}": _baseline(name)
        for name in ("greedy_fair", "round_robin", "single_user_fair", "sum_rate_first")
    },
}
WITHOUT_DERIVATIVES = (
    *("cdi.simulate", "channel.fit_shadowed_rician"),
    *("system.System.simulate", "sic.goodput", "learn.best_subset", "learn.Env"),
)
NOT_BROADCAST = (
    "cdi.select with a size",  # its counts are a batch of four
    *(name for name, call in CALLS.items() if hasattr(call, "maps")),
)
# Each of these only wraps the solver of the call that it names, which stands for it in the tests
# that compile or lower.
SHORT_FORMS = {
    "sic.sinr": "sic.rates",
    "csi.opportunistic": "csi.Schedule.take",
    "csi.max_scheduled": "csi.gius",
    "csi.is_feasible": "csi.gius",
    "cdi.first_hop_outage": "cdi.outage",
    "cdi.log_success": "cdi.outage",
    "cdi.simulate": "system.System.simulate",
    "cdi.max_rate with a receiver": "cdi.max_rate",
    "cdi.select with a size": "cdi.select",
    "mimo.is_feasible": "mimo.decoding_order",
    "learn.greedy_schedule": "learn.sample_schedule",
    "learn.sum_rate_labels": "csi.optimal",
    "learn.outage_labels": "cdi.optimal",
    "learn.single_user_fair": "learn.round_robin",
    "learn.sum_rate_first": "learn.round_robin",
}


def arguments_of(name, dtype=np.float32):
    return {key: VALUES[key].astype(dtype) for key in inspect.signature(CALLS[name]).parameters}


def leaves_of(name):
    """The call as a function from its arguments to a list of arrays."""
    return lambda arguments: jax.tree.leaves(CALLS[name](**arguments))


def floats_of(name):
    return lambda arguments: [x for x in leaves_of(name)(arguments) if x.dtype.kind == "f"]


def cases(quick=(), without=()):
    """Every name. Compiling costs too much to try more than the `quick` ones on every change."""
    names = (name for name in CALLS if name not in without)
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]


def solvers(quick=(), without=()):
    """The same, with one name for each solver."""
    return cases(quick, (*without, *SHORT_FORMS))
