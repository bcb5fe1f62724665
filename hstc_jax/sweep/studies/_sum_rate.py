"""The sum-rate study: schedulers with instantaneous CSI on shared draws."""

from hstc_jax._core.domains import (
    CORRELATION,
    DECIBELS,
    LINK_SNR,
    MARGIN,
    MEAN_SNR,
    MOST_ENUMERATED_IN_FULL,
    between,
    refuse_many_sets,
)
from hstc_jax.sweep._study import Study
from hstc_jax.sweep.studies._diversity import IN_BOTH_STUDIES, STATIC, check_diversity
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

SCHEDULERS = (
    *("gius", "lbus", "optimal", "exhaustive"),
    *("opportunistic", "tdma", "lower_bound", "upper_bound"),
    "mimo.schedule",
)
_WITH_ANTENNAS = ("mimo.schedule", "exhaustive")
_COMMON_TARGET_ONLY = ("lbus", "opportunistic", "lower_bound", "upper_bound", "mimo.schedule")
_PARAMETERS = {
    "num_users": Parameter("Users N", between(1, 100_000), int),
    "rate": TARGET_RATE,
    **with_decibels("mean_snr", "Mean SNR", MEAN_SNR),
    **with_decibels("relay_snr", "Relay-to-satellite SNR", LINK_SNR),
    **HOPS,
    "num_scheduled": Parameter("Scheduled users K", between(1, 100_000), int),
    "max_nodes": Parameter("Node budget", between(0, 2**31 - 1), int),
    "user_gains_db": Parameter("Users' gains (dB)", DECIBELS, list),
    "rate_weights": RATE_WEIGHTS,
    "correlation": Parameter("Correlation ρ", CORRELATION),
    "margin_db": Parameter("Margin (dB)", MARGIN),
    **IN_BOTH_STUDIES,
}
_METRICS = {
    "sum_rate": "Sum rate (bit/s/Hz)",
    "goodput": "Goodput (bit/s/Hz)",
    "users_served": "Users served",
    "proven": "Share of draws proven optimal",
    "feasible": "Share of schedules that pass a recheck",
}


def _check(grid: Grid, schedulers: tuple[str, ...]) -> None:
    check_values(grid, _PARAMETERS)
    require(grid, "num_users")
    require(grid, "rate")
    links = ("relay_snr", "relay_snr_db", "relay_power", "relay_power_db", "eirp_dbw")
    require(grid, *links, optional=True)
    check_hops(grid)
    require(grid, "mean_snr", "mean_snr_db", "cell_radius_m")
    check_weights(grid, grid["num_users"], "users")
    check_diversity(grid)
    if "relay_antennas" in grid:
        _check_for_antennas(grid, schedulers)
    for name in (name for name in USER_LAW if name in grid and "correlation" in grid):
        raise ValueError(
            f"correlation ages Rayleigh users of one antenna, so it cannot take {name}"
        )
    if "rate_weights" in grid:
        refuse_schedulers(schedulers, _COMMON_TARGET_ONLY, "rate_weights")
        if "exhaustive" in schedulers:
            refuse_many_sets(grid["rate_weights"].shape[1])
    if "user_gains_db" in grid:
        listed = grid["user_gains_db"].shape[1]
        for users in grid["num_users"][grid["num_users"] != listed]:
            raise ValueError(f"user_gains_db lists {listed} users, but num_users is {users}")


def _check_for_antennas(grid: Grid, schedulers: tuple[str, ...]) -> None:
    for name in (x for x in schedulers if x in SCHEDULERS and x not in _WITH_ANTENNAS):
        raise ValueError(
            f"{name} is for a relay with one antenna; with relay_antennas, the schedulers are "
            '"mimo.schedule", "exhaustive" and your own'
        )
    if "exhaustive" in schedulers and grid["num_users"].max() > MOST_ENUMERATED_IN_FULL:
        raise ValueError(
            f"with relay_antennas, exhaustive takes {MOST_ENUMERATED_IN_FULL} users at most, not "
            f"{grid['num_users'].max()}; use mimo.schedule"
        )


SUM_RATE = Study(
    **on_first_call("_sum_rate_trials"),
    static=["num_users", "numbers_a_trial", *STATIC],
    labels={name: x.label for name, x in _PARAMETERS.items()} | _METRICS,
    headline=["goodput", "sum_rate"],
    schedulers=dict.fromkeys(SCHEDULERS),
    default_schedulers=["gius", "lbus"],
    rechecks={"feasible": "miss the target rate or list their users wrongly, and are scored as 0"},
    parameters={name: x.kind for name, x in _PARAMETERS.items()},
    check=_check,
    batched=True,
    width="numbers_a_trial",
)
