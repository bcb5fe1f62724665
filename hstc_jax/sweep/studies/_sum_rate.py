"""The sum-rate study: schedulers with instantaneous CSI on shared draws."""

from collections.abc import Sequence, Set

import numpy as np

from hstc_jax._core import domains
from hstc_jax._core.domains import MAX_ENUMERATED_IN_FULL, MAX_SEARCHED, between
from hstc_jax._core.routes import WEIGHTS, route_of
from hstc_jax.sweep.studies._assumptions import assumptions_in, channels_held, check_system
from hstc_jax.sweep.studies._built_in import Choice, built_in
from hstc_jax.sweep.studies._parameters import (
    Grid,
    Parameter,
    check_reported,
    require,
    with_decibels,
)

SCHEDULERS = (
    *("gius", "lbus", "optimal", "exhaustive"),
    *("opportunistic", "tdma", "lower_bound", "upper_bound"),
    *("system.schedule", "mimo.schedule"),
)
OF_USERS = {
    "num_users": Parameter("Users N", between(1, 100_000), int),
    **with_decibels("mean_snr", "Mean SNR", domains.MEAN_SNR),
    "user_gains_db": Parameter("Users' gains (dB)", domains.DECIBELS, list),
}
_PARAMETERS = {
    **OF_USERS,
    "num_scheduled": Parameter("Scheduled users K", between(1, 100_000), int),
    "max_nodes": Parameter("Node budget", between(0, 2**31 - 1), int),
    "margin_db": Parameter("Margin (dB)", domains.MARGIN),
}
_METRICS = {
    "sum_rate": "Sum rate (bit/s/Hz)",
    "goodput": "Goodput (bit/s/Hz)",
    "users_served": "Users served",
    "feasible": "Share of schedules that pass a recheck",
}


def is_for_csi(assumed: Set[str]) -> bool:
    return route_of("schedule", assumed) == "csi"


def searches(assumed: Set[str], schedulers: Sequence[str]) -> bool:
    """Whether some draws may take any of them far longer than others."""
    is_general = route_of("schedule", assumed) == "search" and set(schedulers) != {"tdma"}
    return is_general or not {"optimal", "exhaustive"}.isdisjoint(schedulers)


_SUITS = dict.fromkeys(["gius", "optimal"], is_for_csi) | dict.fromkeys(
    ["lbus", "lower_bound", "upper_bound"], lambda x: is_for_csi(x) and WEIGHTS not in x
)
_CHOICE = Choice(SCHEDULERS, _SUITS, ["gius", "lbus"], "system.schedule", for_outage=False)


def check_users(grid: Grid) -> None:
    require(grid, "num_users")
    require(grid, "rate")
    check_system(grid, grid["num_users"], "users")
    require(grid, "mean_snr", "mean_snr_db", "cell_radius_m")
    if "user_gains_db" in grid:
        listed = grid["user_gains_db"].shape[1]
        for users in grid["num_users"][grid["num_users"] != listed]:
            raise ValueError(f"user_gains_db lists {listed} users, but num_users is {users}")


def _check(grid: Grid, schedulers: Sequence[str]) -> None:
    check_users(grid)
    check_reported(grid, grid["num_users"])
    channels_held(grid, grid["num_users"])
    _CHOICE.refuse_unsuited(grid, schedulers)
    each = assumptions_in(grid, for_outage=False)
    pairs = zip(*np.broadcast_arrays(np.array(each), grid["num_users"]), strict=True)
    for assumed, users in set(pairs):
        route, searches = route_of("schedule", assumed), {*schedulers} & {*SCHEDULERS} - {"tdma"}
        if route == "search" and searches and users > MAX_SEARCHED:
            raise ValueError(
                f"this system's schedulers search among {MAX_SEARCHED} users at most, not {users}"
            )
        if "exhaustive" in schedulers and route == "csi" and WEIGHTS in assumed:
            domains.refuse_many_sets(int(users))
        if "exhaustive" in schedulers and route == "mimo" and users > MAX_ENUMERATED_IN_FULL:
            raise ValueError(
                f"with relay_antennas, exhaustive takes {MAX_ENUMERATED_IN_FULL} users at most, "
                f"not {users}; use system.schedule"
            )


SUM_RATE = built_in(
    "_sum_rate_trials",
    _PARAMETERS,
    _METRICS,
    _CHOICE,
    static=["num_users"],
    check=_check,
    headline=["goodput", "sum_rate"],
    rechecks={"feasible": "miss the target rate or list their users wrongly, and are scored as 0"},
)
