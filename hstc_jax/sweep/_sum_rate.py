"""The sum-rate study: schedulers with instantaneous CSI on shared Rayleigh draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hstc_jax._domains import LINK_SNR, MEAN_SNR, RATE
from hstc_jax.sweep._parameters import DECIBELS, Parameter, counting, require
from hstc_jax.sweep._study import Metric, Schedulers, Study

_CHEAP_PADDING = 20_000_000  # absent users, summed over all decisions


def _validate(settings: Mapping[str, Any], schedulers: tuple[str, ...]) -> None:
    require(settings, "num_users")
    require(settings, "rate")
    require(settings, "mean_snr", "mean_snr_db")
    require(settings, "relay_snr", "relay_snr_db", optional=True)
    gains = settings.get("user_gains_db")
    if gains is not None and np.any(np.asarray(settings["num_users"]) != len(gains)):
        raise ValueError(
            f"user_gains_db lists {len(gains)} users, but num_users is {settings['num_users']}"
        )


def _shapes(
    values: Mapping[str, np.ndarray], schedulers: Schedulers, trials: int
) -> list[np.ndarray]:
    """A small N is padded with absent users, where that costs less than compiling for it."""
    users = values["num_users"]
    if any(function is not None or name == "exhaustive" for name, function in schedulers):
        return [users]
    widths, width = np.zeros_like(users), int(users.max())
    for count in np.unique(users)[::-1].tolist():
        points = users == count
        if (width - count) * trials * int(points.sum()) * len(schedulers) > _CHEAP_PADDING:
            width = count
        widths[points] = width
    return [widths]


def _set_up(*arguments: Any) -> Any:
    from hstc_jax.sweep._sum_rate_trials import set_up  # a scenario is checked before JAX loads

    return set_up(*arguments)


SUM_RATE = Study(
    parameters={
        "num_users": Parameter("Users N", counting(1, 100_000), whole=True),
        "rate": Parameter("Target rate R (bit/s/Hz)", RATE),
        "mean_snr": Parameter("Mean SNR (linear)", MEAN_SNR),
        "mean_snr_db": Parameter("Mean SNR (dB)", DECIBELS),
        "relay_snr": Parameter("Relay-to-satellite SNR (linear)", LINK_SNR),
        "relay_snr_db": Parameter("Relay-to-satellite SNR (dB)", DECIBELS),
        "num_scheduled": Parameter("Scheduled users K", counting(1, 100_000), whole=True),
        "max_nodes": Parameter("Node budget", counting(0, 2**31 - 1), whole=True),
    },
    lists=("user_gains_db",),
    schedulers=(
        *("gius", "lbus", "optimal", "exhaustive"),
        *("opportunistic", "tdma", "lower_bound", "upper_bound"),
    ),
    default_schedulers=("gius", "lbus"),
    metrics={
        "sum_rate": Metric("Sum rate (bit/s/Hz)", sets_precision=True),
        "users_served": Metric("Users served"),
        "proven": Metric("Share of draws proven optimal"),
        "feasible": Metric(
            "Share of schedules that pass a recheck",
            failure="miss the target rate or list their users wrongly, and are scored as 0",
        ),
    },
    validate=_validate,
    set_up=_set_up,
    shapes=_shapes,
)
