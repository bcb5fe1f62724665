"""The outage study: group selectors with CDI, judged by the best route and by simulation."""

from collections.abc import Sequence, Set

import numpy as np

from hstc_jax._core import routes
from hstc_jax._core.domains import MAX_SCHEDULED, MEAN_SNR, between, refuse_many_subsets
from hstc_jax.sweep.studies._assumptions import (
    assumptions_in,
    channels_held,
    check_system,
    floats_per_draw,
)
from hstc_jax.sweep.studies._built_in import Choice, built_in
from hstc_jax.sweep.studies._parameters import (
    EACH_USERS,
    Grid,
    Parameter,
    check_reported,
    require,
    with_decibels,
)

SCHEDULERS = ("select", "aoius", "optimal", "exhaustive", "relaxed_bound")
_SUITS = dict.fromkeys(["aoius", "optimal", "relaxed_bound"], routes.is_paper_model)
_CHOICE = Choice(SCHEDULERS, _SUITS, ["select", "relaxed_bound"], "select", for_outage=True)
_MAX_FADES = 2**24
_PARAMETERS = {
    "num_groups": Parameter("Groups M", between(1, 1_000_000), int),
    **with_decibels("max_mean_snr", "Largest mean SNR", MEAN_SNR),
    **with_decibels("user_power", "Users' transmit SNR", MEAN_SNR),
    **with_decibels("group_mean_snr", "Groups' mean SNRs", MEAN_SNR, list),
    "num_scheduled": Parameter("Scheduled groups K", between(1, MAX_SCHEDULED), int),
    "fades_per_trial": Parameter("Fades a trial", between(1, 1_000_000), int),
    "search_trials": Parameter("Trials that judge an order", between(2, 1_000_000), int),
}
_METRICS = {
    "outage": "Outage probability",
    "first_hop_outage": "First-hop outage",
    "second_hop_outage": "Second-hop outage",
    "simulated_outage": "Simulated outage",
    "outage_floor": "Outage floor at high power",
    "closed_form": "Outage is by a closed form",
    **{f"simulated_{name}": f"{words}, simulated" for name, words in EACH_USERS.items()},
}


def groups_of(grid: Grid) -> np.ndarray:
    listed = grid.get("group_mean_snr", grid.get("group_mean_snr_db"))
    return grid["num_groups"] if listed is None else np.array(listed.shape[1:])


def is_searched(assumed: Set[str]) -> bool:
    return routes.route_of("select", assumed) == "search"


def _check(grid: Grid, schedulers: Sequence[str]) -> None:
    require(grid, "rate")
    require(grid, "num_scheduled")
    require(grid, "num_groups", "group_mean_snr", "group_mean_snr_db")
    require(grid, "user_power", "user_power_db", "user_eirp_dbm", optional=True)
    check_system(grid, groups_of(grid), "groups")
    check_reported(grid, groups_of(grid))
    spreads = ("max_mean_snr", "max_mean_snr_db", "cell_radius_m")
    if "num_groups" in grid:
        require(grid, *spreads)
    elif given := grid.keys() & spreads:
        raise ValueError(f"{min(given)} is for random groups; leave it out when groups are listed")

    channels_held(grid, grid["num_scheduled"])
    _CHOICE.refuse_unsuited(grid, schedulers)
    each = assumptions_in(grid, for_outage=True)
    sizes = groups_of(grid), grid["num_scheduled"], grid.get("relay_antennas", 1)
    rows = zip(*(x.tolist() for x in np.broadcast_arrays(np.array(each), *sizes)), strict=True)
    for assumed, groups, count, antennas in dict.fromkeys(rows):
        if count > groups:
            raise ValueError(f"num_scheduled is {count}, but there are only {groups} groups")
        nulls = not assumed & {routes.ORTHOGONAL, "relay.decoding=joint"}
        if routes.ZERO_FORCING in assumed and nulls and count > antennas:
            raise ValueError(
                f"zero forcing needs an antenna for each user, but num_scheduled is {count} and "
                f"relay_antennas {antennas}"
            )
        if "exhaustive" in schedulers:
            refuse_many_subsets(groups, count, in_every_order=routes.in_every_order(assumed))
    most = _MAX_FADES // floats_per_draw(grid).max()
    if grid["num_scheduled"].max() * np.max(grid.get("fades_per_trial", 1)) > most:
        raise ValueError(f"num_scheduled times fades_per_trial can be {most:,} at most")


def _noisy(grid: Grid) -> Sequence[str]:
    each = set(assumptions_in(grid, for_outage=True))
    each = {x - {routes.PATHS} | {routes.RELAYS} if routes.PATHS in x else x for x in each}
    by_method = {"outage": ["outage", "first_hop_outage"], "user_outage": [*EACH_USERS]}
    inexact = (x for x in by_method if not all(routes.has_route(x, assumed) for assumed in each))
    return [metric for method in inexact for metric in by_method[method]]


OUTAGE = built_in(
    "_outage_trials",
    _PARAMETERS,
    _METRICS,
    _CHOICE,
    static=["num_groups", "num_scheduled", "fades_per_trial", "search_trials"],
    check=_check,
    headline=["outage", "simulated_outage"],
    noisy=_noisy,
)
