"""Both studies with each assumption alone at its stated limit, and what they need of a GPU."""

import time

import jax
import numpy as np

from benchmarks.gpu import cards
from hstc_jax import sweep
from hstc_jax.sweep.engine import DeviceGroup, make_plan, settings_for
from hstc_jax.sweep.engine._compiling import bytes_needed, compile_steps

_LINK = {"relay_power_db": 30, "shadowing": "average"}
_MIMO = {"relay_antennas": 256}
ASSUMPTIONS = {
    "paper": {},
    "rate_weights": {},
    "receiver": {"residual": 0.01, "distortion": 0.01, "estimation_error": 0.01},
    "correlation": {"correlation": 0.9},
    "user_nakagami_m": {"user_nakagami_m": 32},
    "user_rician_k": {"user_rician_k": 200},
    "user_shadowing": {"user_shadowing": "average"},
    "user_antennas": {"user_antennas": 1024},
    "beams": {"user_antennas": 256, "correlation": 0.9},
    "relay_antennas": _MIMO,
    "antenna_correlation": _MIMO | {"antenna_correlation": 0.5},
    "zero_forcing": _MIMO | {"detector": "zero_forcing"},
    **{x: {"decoding": x} for x in ("strongest_first", "best_order", "orthogonal", "joint")},
    "joint with antennas": {"decoding": "joint", "relay_antennas": 2},
    "num_blocks": {"num_blocks": 64},
    "num_relays": {"num_relays": 64},
    "num_satellites": _LINK | {"num_satellites": 64},
    "link_antennas": _LINK | {"link_antennas": 1024},
    **{x: _LINK | {"relaying": x} for x in ("amplify", "fixed_gain")},
    "time_share": {"time_share": 0.5},
    "link_distortion": _LINK | {"link_distortion": 0.01},
    "relay_interferers": {"relay_inr_db": 0, "relay_interferers": 64},
    "satellite_interferers": _LINK | {"satellite_inr_db": 0, "satellite_interferers": 64},
    "direct_snr": _LINK | {"direct_snr_db": 0},
    "unlike relays": _LINK,
}
# The most users that the sum-rate study takes, where that is not the general search's 256.
_MOST_USERS = {"rate_weights": 2000, "joint with antennas": 12} | dict.fromkeys(
    (
        *("paper", "correlation", "user_nakagami_m", "user_rician_k", "user_shadowing"),
        *("user_antennas", "strongest_first", "best_order", "num_relays", "num_satellites"),
        *("link_antennas", "time_share", "link_distortion", "relay_interferers"),
        *("satellite_interferers", "direct_snr", "unlike relays"),
    ),
    100_000,
)
_RATES = np.geomspace(0.05, 2, 8)


def at_limit(study, name):
    """With the default schedulers, and trials enough to fill any device."""
    if study == "sum_rate":
        users = _MOST_USERS.get(name, 256)
        sizes = {"num_users": users, "mean_snr": 20}
    else:
        count = 12 if name == "joint with antennas" else 5
        users, sizes = 20, {"num_groups": 20, "max_mean_snr": 200, "num_scheduled": count}
    lists = {
        "rate_weights": {"rate_weights": np.linspace(0.5, 2, users)},
        "unlike relays": {"relay_gains_db": np.arange(8.0)},
    }
    parameters = sizes | {"rate": _RATES} | ASSUMPTIONS[name]
    return sweep.Scenario(study=study, trials=10**7, parameters=parameters, **lists.get(name, {}))


def outage(groups=None, schedulers=("select",), trials=10**6, **parameters):
    """Of three listed groups, unless there are so many random `groups`."""
    listed = {} if groups else {"group_mean_snr": [200, 50, 10]}
    random = {"num_groups": groups, "max_mean_snr": 200} if groups else {}
    parameters = {"num_scheduled": 3, "rate": _RATES} | random | parameters
    keys = {"trials": trials, "schedulers": schedulers, "parameters": parameters}
    return sweep.Scenario(study="outage", **keys, **listed)


LIMITS = {
    **{
        f"{study}, {name}": lambda study=study, name=name: at_limit(study, name)
        for name in ASSUMPTIONS
        for study in ("sum_rate", "outage")
    },
    "outage, a million groups": lambda: outage(10**6),
    "outage, 1000 scheduled": lambda: outage(2000, num_scheduled=1000),
    "outage, a million fades": lambda: outage(fades_per_trial=10**6, **_LINK),
}
TOO_LARGE = ("outage, beams", "sum_rate, zero_forcing")
LISTED = {
    "16 antennas": lambda: outage(relay_antennas=16),
    "32 antennas": lambda: outage(relay_antennas=32),
    "8 antennas, two selectors": lambda: outage(None, ["select", "exhaustive"], relay_antennas=8),
    "16 antennas, more trials": lambda: outage(trials=2 * 10**6, relay_antennas=16),
}


def compiled_for(card, name, block_size=None, at_its_largest=True):
    """The lanes and the bytes of its step, or else the words of its refusal.

    A step may grow as it runs, so it is compiled at the most lanes that it could grow to.
    """
    began, device_group = time.perf_counter(), DeviceGroup([cards.device(card)])
    jax.clear_caches()
    try:
        scenario = (LIMITS | LISTED)[name]()
        with cards.as_the_default(card), settings_for(scenario):
            plan = make_plan(scenario, {}, device_group, block_size)
            (part,) = plan.parts
            if at_its_largest and part.most_lanes:
                part = part.with_lanes(part.most_lanes, scenario.trials, len(part.points.rows))
            (step,) = compile_steps(plan, [part], device_group, lambda: None)
    except (ValueError, sweep.SweepError) as error:
        return {"refusal": str(error), "seconds": time.perf_counter() - began}
    sizes = {"tried": part.lanes, "lanes": step.part.lanes, "bytes": bytes_needed(step.compiled)}
    return sizes | {"first": plan.parts[0].lanes, "seconds": time.perf_counter() - began}
