"""The outage study: group selectors with CDI, by Theorem 2 and by simulation on shared fades."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hstc_jax._domains import (
    DOMAINS,
    ELEVATION,
    MAX_SCHEDULED,
    MEAN_SNR,
    RATE,
    RELAY_POWER,
    SHADOWINGS,
)
from hstc_jax.sweep._parameters import DECIBELS, Parameter, counting, require
from hstc_jax.sweep._study import (
    Metric,
    Schedulers,
    Study,
)

_MOST_FADES = 2**24


def _validate(settings: Mapping[str, Any], schedulers: tuple[str, ...]) -> None:
    require(settings, "rate")
    require(settings, "num_scheduled")
    require(settings, "num_groups", "group_mean_snr", "group_mean_snr_db")
    if "num_groups" in settings:
        require(settings, "max_mean_snr", "max_mean_snr_db")
    elif settings.keys() & {"max_mean_snr", "max_mean_snr_db"}:
        raise ValueError("max_mean_snr is for random groups; leave it out when groups are listed")
    if settings.keys() & {"relay_power", "relay_power_db", "shadowing", "elevation", *DOMAINS}:
        require(settings, "relay_power", "relay_power_db")
        for name in DOMAINS:
            require(settings, "shadowing", "elevation", name)

    listed = settings.get("group_mean_snr") or settings.get("group_mean_snr_db")
    groups = np.atleast_1d(len(listed) if listed else settings["num_groups"])
    counts = np.atleast_1d(settings["num_scheduled"])
    if counts.max() > groups.min():
        raise ValueError(
            f"num_scheduled is {counts.max()}, but there are only {groups.min()} groups"
        )
    if counts.max() * np.max(settings.get("fades_per_trial", 1)) > _MOST_FADES:
        raise ValueError(f"num_scheduled times fades_per_trial can be {_MOST_FADES:,} at most")
    if "exhaustive" in schedulers:
        from hstc_jax.cdi._exhaustive import refuse_large

        for count in counts.tolist():
            refuse_large(int(groups.max()), count)


def _shapes(values: Mapping[str, np.ndarray], schedulers: Schedulers, _: int) -> list[np.ndarray]:
    own = any(function is not None for _, function in schedulers)  # they get K as a plain int
    names = ["num_groups", "fades_per_trial", *(["num_scheduled"] if own else [])]
    return [values[name] for name in names if name in values]


def _set_up(*arguments: Any) -> Any:
    from hstc_jax.sweep._outage_trials import set_up  # a scenario is checked before JAX loads

    return set_up(*arguments)


OUTAGE = Study(
    parameters={
        "num_groups": Parameter("Groups M", counting(1, 1_000_000), whole=True),
        "max_mean_snr": Parameter("Largest mean SNR (linear)", MEAN_SNR),
        "max_mean_snr_db": Parameter("Largest mean SNR (dB)", DECIBELS),
        "num_scheduled": Parameter("Scheduled groups K", counting(1, MAX_SCHEDULED), whole=True),
        "rate": Parameter("Target rate R (bit/s/Hz)", RATE),
        "relay_power": Parameter("Relay power (linear)", RELAY_POWER),
        "relay_power_db": Parameter("Relay power (dB)", DECIBELS),
        "shadowing": Parameter("Shadowing", choices=SHADOWINGS),
        "elevation": Parameter("Elevation (degrees)", ELEVATION),
        "b0": Parameter("Half the scattered power, b0", DOMAINS["b0"]),
        "m": Parameter("Nakagami parameter m", DOMAINS["m"]),
        "omega": Parameter("Line-of-sight power Ω", DOMAINS["omega"]),
        "fades_per_trial": Parameter("Fades a trial", counting(1, 1_000_000), whole=True),
    },
    lists=("group_mean_snr", "group_mean_snr_db"),
    schedulers=("select", "aoius", "optimal", "exhaustive", "relaxed_bound"),
    default_schedulers=("select", "relaxed_bound"),
    metrics={
        "outage": Metric("Outage probability", sets_precision=True),
        "first_hop_outage": Metric("First-hop outage"),
        "second_hop_outage": Metric("Second-hop outage"),
        "simulated_outage": Metric("Simulated outage", "fades_per_trial", sets_precision=True),
        "proven": Metric("Share of draws proven optimal"),
    },
    validate=_validate,
    set_up=_set_up,
    shapes=_shapes,
)
