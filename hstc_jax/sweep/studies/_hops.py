"""The parameters of the two hops: fading, and SNRs or a cell and a budget in physical units."""

import numpy as np

from hstc_jax._core import domains
from hstc_jax._core.domains import DOMAINS, ELEVATION, PHYSICAL, SHADOWINGS, between
from hstc_jax.sweep.studies._parameters import Grid, Parameter, require, with_decibels

BY_ELEVATION = "by_elevation"


def _distribution(hop: str, whose: str) -> dict[str, Parameter]:
    return {
        f"{hop}_nakagami_m": Parameter(f"{whose} Nakagami m", domains.NAKAGAMI_M),
        **with_decibels(f"{hop}_rician_k", f"{whose} Rician K-factor", domains.RICIAN_K),
        f"{hop}_antennas": Parameter(f"{whose} antennas", between(1, 1024), int),
    }


def _shapes_of(hop: str) -> list[str]:
    return [f"{hop}_{name}" for name in ("nakagami_m", "rician_k", "rician_k_db")]


def _physical(**labels: str) -> dict[str, Parameter]:
    return {name: Parameter(x, PHYSICAL[name.removeprefix("cell_")]) for name, x in labels.items()}


_USER_LAW = _distribution("user", "Users'") | {
    "user_shadowing": Parameter("Users' shadowing", None, SHADOWINGS)
}
USER_SHAPES = [*_shapes_of("user"), "user_shadowing"]
FADING_LINKS = ("relay_power", "relay_power_db", "eirp_dbw")
LINKS = ("relay_snr", "relay_snr_db", *FADING_LINKS)
LINK_LAWS = {"shadowing", "elevation", *DOMAINS, *_shapes_of("link")}
_BUDGET = _physical(
    altitude_km="Altitude (km)",
    range_km="Range (km)",
    frequency_ghz="Link's frequency (GHz)",
    eirp_dbw="Relay's EIRP (dBW)",
    g_over_t_db="Satellite's G/T (dB/K)",
    losses_db="Other losses (dB)",
)
_LINK = {
    **with_decibels("relay_power", "Relay power", domains.RELAY_POWER),
    **_BUDGET,
    "shadowing": Parameter("Shadowing", None, (*SHADOWINGS, BY_ELEVATION)),
    **_physical(elevation="Elevation (degrees)"),
    "b0": Parameter("Half the scattered power, b0", DOMAINS["b0"]),
    "m": Parameter("Nakagami parameter m", DOMAINS["m"]),
    "omega": Parameter("Line-of-sight power Ω", DOMAINS["omega"]),
    **_distribution("link", "Link's"),
}
_CELL_NEEDS = {
    **_physical(
        cell_radius_m="Cell's radius (m)",
        cell_inner_radius_m="Cell's inner radius (m)",
        cell_frequency_ghz="Cell's frequency (GHz)",
        path_loss_exponent="Path-loss exponent",
    ),
    "user_eirp_dbm": Parameter("Users' EIRP (dBm)", domains.DECIBELS),
}
CELL = _CELL_NEEDS | _physical(
    cell_shadowing_db="Cell's shadowing (dB)",
    cell_reference_m="Reference distance (m)",
    noise_figure_db="Relay's noise figure (dB)",
)
# A rate in bit/s/Hz is the same on both hops only if their bandwidths are.
HOPS = _LINK | CELL | _USER_LAW | _physical(bandwidth_mhz="Bandwidth (MHz)")
HOPS |= with_decibels("relay_snr", "Relay-to-satellite SNR", domains.LINK_SNR)


def check_hops(grid: Grid) -> None:
    require(grid, *LINKS, optional=True)
    require(grid, *USER_SHAPES, optional=True)
    if grid.keys() & CELL.keys():
        _check_cell(grid)
    if grid.keys() & _BUDGET.keys():
        _check_budget(grid)
    elif "bandwidth_mhz" in grid and "cell_radius_m" not in grid:
        raise ValueError("bandwidth_mhz is for a cell or a budget, and the scenario has neither")
    if grid.keys() & _LINK.keys():
        require(grid, *FADING_LINKS)
        _check_link_distribution(grid)


def _require_all(grid: Grid, whole: str, names: list[str]) -> None:
    if missing := [name for name in names if name not in grid]:
        raise ValueError(f"{whole} also needs {', '.join(missing)}")


def _check_cell(grid: Grid) -> None:
    _require_all(grid, "a cell", [*_CELL_NEEDS, "bandwidth_mhz"])
    inner, outer = np.broadcast_arrays(grid["cell_inner_radius_m"], grid["cell_radius_m"])
    for row in np.flatnonzero(inner > outer):
        raise ValueError(
            f"cell_inner_radius_m is {inner[row]:g}, which is past cell_radius_m, {outer[row]:g}"
        )


def _check_budget(grid: Grid) -> None:
    needed = [name for name in domains.BUDGET if name != "losses_db"]
    _require_all(grid, "a budget", needed + ["elevation"] * ("altitude_km" in grid))
    require(grid, "altitude_km", "range_km")


def _check_link_distribution(grid: Grid) -> None:
    """Beside an altitude, the elevation sets the range, and the fading only if that is asked."""
    follows = grid.get("shadowing", np.array([""])) == BY_ELEVATION
    is_the_distribution = "altitude_km" not in grid and not follows.any()
    if "altitude_km" in grid and not grid.keys() & {"shadowing", *DOMAINS, *_shapes_of("link")}:
        raise ValueError(
            f'the link needs a fading: shadowing = "{BY_ELEVATION}" to follow the elevation, a '
            'preset such as "light", or b0, m and omega'
        )
    for name in DOMAINS:
        require(grid, "shadowing", *["elevation"] * is_the_distribution, name, *_shapes_of("link"))
    if follows.any():
        _require_all(grid, f'shadowing = "{BY_ELEVATION}"', ["elevation"])
    if "elevation" in grid:
        degrees, fitted = np.broadcast_arrays(grid["elevation"], follows | is_the_distribution)
        for wrong in degrees[fitted & ~ELEVATION.holds(degrees)]:
            raise ValueError(f"elevation must be {ELEVATION.wanted}, but it is {wrong:.15g}")
