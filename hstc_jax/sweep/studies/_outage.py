"""The outage study: group selectors with CDI, by Theorem 2 and by simulation on shared fades."""

import numpy as np

from hstc_jax._core.domains import (
    DECODINGS,
    MAX_SCHEDULED,
    MEAN_SNR,
    RECEIVER,
    between,
    refuse_many_subsets,
)
from hstc_jax.sweep._study import Study
from hstc_jax.sweep.studies._diversity import (
    FOR_OUTAGE,
    IN_BOTH_STUDIES,
    STATIC,
    check_diversity,
    numbers_a_fade,
)
from hstc_jax.sweep.studies._hops import HOPS, USER_LAW, check_hops
from hstc_jax.sweep.studies._parameters import (
    RATE_WEIGHTS,
    TARGET_RATE,
    Grid,
    Parameter,
    check_values,
    check_weights,
    on_first_call,
    refuse_schedulers,
    require,
    with_decibels,
)

SCHEDULERS = ("select", "aoius", "optimal", "exhaustive", "relaxed_bound")
_MOST_FADES = 2**24
_PAPERS_MODEL_ONLY = ("aoius", "optimal", "relaxed_bound")
_BEYOND_THE_PAPER = {
    "rate_weights": RATE_WEIGHTS,
    "residual": Parameter("Residual interference ε", RECEIVER["residual"]),
    "distortion": Parameter("Hardware distortion κ²", RECEIVER["distortion"]),
    "estimation_error": Parameter("Estimation error e", RECEIVER["estimation_error"]),
    **USER_LAW,
    "decoding": Parameter("Decoding", None, DECODINGS),
}
_PARAMETERS = {
    "num_groups": Parameter("Groups M", between(1, 1_000_000), int),
    **with_decibels("max_mean_snr", "Largest mean SNR", MEAN_SNR),
    **with_decibels("user_power", "Users' transmit SNR", MEAN_SNR),
    "num_scheduled": Parameter("Scheduled groups K", between(1, MAX_SCHEDULED), int),
    "rate": TARGET_RATE,
    **HOPS,
    "fades_per_trial": Parameter("Fades a trial", between(1, 1_000_000), int),
    **with_decibels("group_mean_snr", "Groups' mean SNRs", MEAN_SNR, list),
    **_BEYOND_THE_PAPER,
    **IN_BOTH_STUDIES,
    **FOR_OUTAGE,
}
_METRICS = {
    "outage": "Outage probability",
    "first_hop_outage": "First-hop outage",
    "second_hop_outage": "Second-hop outage",
    "simulated_outage": "Simulated outage",
    "outage_floor": "Outage floor at high power",
    "closed_form": "Outage is by a closed form",
    "proven": "Share of draws proven optimal",
}


def _check(grid: Grid, schedulers: tuple[str, ...]) -> None:
    check_values(grid, _PARAMETERS)
    require(grid, "rate")
    require(grid, "num_scheduled")
    require(grid, "num_groups", "group_mean_snr", "group_mean_snr_db")
    require(grid, "user_power", "user_power_db", "user_eirp_dbm", optional=True)
    check_hops(grid)
    spreads = ("max_mean_snr", "max_mean_snr_db", "cell_radius_m")
    if "num_groups" in grid:
        require(grid, *spreads)
    elif given := grid.keys() & spreads:
        raise ValueError(f"{min(given)} is for random groups; leave it out when groups are listed")

    listed = grid.get("group_mean_snr", grid.get("group_mean_snr_db"))
    groups = grid["num_groups"] if listed is None else listed.shape[1]
    check_weights(grid, groups, "groups")
    beyond = [name for name in _BEYOND_THE_PAPER if name in grid]
    for name in beyond:
        refuse_schedulers(schedulers, _PAPERS_MODEL_ONLY, name)
    check_diversity(grid)
    for name in sorted(grid.keys() & {"relay_antennas", "num_blocks"}):
        refuse_schedulers(schedulers, (*_PAPERS_MODEL_ONLY, "exhaustive"), name)
    if grid.keys() >= {"rate_weights", "num_satellites"}:
        refuse_schedulers(schedulers, ["exhaustive"], "rate_weights with num_satellites")
    pairs = np.stack(np.broadcast_arrays(groups, grid["num_scheduled"]), axis=1)
    for available, count in np.unique(pairs, axis=0).tolist():
        if count > available:
            raise ValueError(f"num_scheduled is {count}, but there are only {available} groups")
        if "exhaustive" in schedulers:
            refuse_many_subsets(available, count, in_every_order=bool({*beyond} - {"decoding"}))
    most = _MOST_FADES // numbers_a_fade(grid).max()
    if grid["num_scheduled"].max() * np.max(grid.get("fades_per_trial", 1)) > most:
        raise ValueError(f"num_scheduled times fades_per_trial can be {most:,} at most")


OUTAGE = Study(
    **on_first_call("_outage_trials"),
    static=[
        "num_groups",
        "num_scheduled",
        "fades_per_trial",
        "numbers_a_trial",
        "whole_m",
        "decoding",
        *STATIC,
        *FOR_OUTAGE,
    ],
    labels={name: x.label for name, x in _PARAMETERS.items()} | _METRICS,
    headline=["outage", "simulated_outage"],
    schedulers=dict.fromkeys(SCHEDULERS),
    default_schedulers=["select", "relaxed_bound"],
    parameters={name: x.kind for name, x in _PARAMETERS.items()},
    check=_check,
    batched=True,
    width="numbers_a_trial",
)
