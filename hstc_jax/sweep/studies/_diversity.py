"""The parameters for several antennas, relays, satellites and fading blocks."""

import numpy as np

from hstc_jax._core.domains import (
    ANTENNA_CORRELATION,
    DETECTORS,
    MOST_ANTENNAS,
    MOST_BLOCKS,
    RECEIVER,
    between,
)
from hstc_jax.sweep.studies._parameters import Grid, Parameter

MOST_PATHS = 64  # relays, and satellites. Changing it changes their random streams.
IN_BOTH_STUDIES = {
    "relay_antennas": Parameter("Relay's antennas L", between(1, MOST_ANTENNAS), int),
    "antenna_correlation": Parameter("Antennas' correlation", ANTENNA_CORRELATION),
    "num_relays": Parameter("Relays", between(1, MOST_PATHS), int),
    "num_satellites": Parameter("Satellites", between(1, MOST_PATHS), int),
}
FOR_OUTAGE = {
    "num_blocks": Parameter("Fading blocks B", between(1, MOST_BLOCKS), int),
    "detector": Parameter("Detector", None, DETECTORS),
}
STATIC = ["relay_antennas", "beam_antennas", "num_relays", "num_satellites"]
_ONE_ANTENNA_ONLY = (
    *("rate_weights", "user_nakagami_m", "user_rician_k", "user_rician_k_db", "decoding"),
    *("correlation", "margin_db", *RECEIVER),
)


def check_diversity(grid: Grid) -> None:
    if "num_satellites" in grid and not grid.keys() & {"relay_power", "relay_power_db", "eirp_dbw"}:
        raise ValueError("num_satellites needs a link that fades: give relay_power and a fading")
    if "relay_antennas" not in grid:
        for name in grid.keys() & {"antenna_correlation", "detector"}:
            raise ValueError(f"{name} needs relay_antennas")
        return
    for name in (name for name in _ONE_ANTENNA_ONLY if name in grid):
        hint = "; that of the antennas is antenna_correlation" if name == "correlation" else ""
        raise ValueError(
            "relay_antennas is for Rayleigh users with one target and fresh reports, and a perfect "
            f"receiver that decodes in order, so it cannot take {name}{hint}"
        )
    if np.max(grid.get("user_antennas", 1)) > MOST_ANTENNAS:
        raise ValueError(f"with relay_antennas, user_antennas can be {MOST_ANTENNAS} at most")
    if "detector" in grid:
        nulls, users, antennas = np.broadcast_arrays(
            grid["detector"] == "zero_forcing", grid["num_scheduled"], grid["relay_antennas"]
        )
        for row in np.flatnonzero(nulls & (users > antennas)):
            raise ValueError(
                f"zero forcing needs an antenna for each user, but num_scheduled is {users[row]} "
                f"and relay_antennas {antennas[row]}"
            )


def prepared(grid: Grid) -> dict[str, np.ndarray]:
    """`beam_antennas` is `user_antennas` as a shape, which it is only beside `relay_antennas`."""
    values = {name: grid[name] for name in IN_BOTH_STUDIES | FOR_OUTAGE if name in grid}
    if "relay_antennas" in grid:
        values["beam_antennas"] = grid.get("user_antennas", np.ones(1, int))
    return values


def numbers_a_fade(grid: Grid) -> np.ndarray:
    """How many a user's channel holds."""
    count = grid.get("num_blocks", np.ones(1, int))
    if "relay_antennas" in grid:
        count = count * 2 * grid["relay_antennas"] * grid.get("user_antennas", 1)
    return count
