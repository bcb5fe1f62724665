"""The parameters of the relay network: how it forwards, who interferes, and its other paths."""

import numpy as np

from hstc_jax._core import domains
from hstc_jax._core.domains import DECIBELS, MEAN_INR, between
from hstc_jax.sweep.studies._hops import LINKS
from hstc_jax.sweep.studies._parameters import Grid, Parameter, require, with_decibels

SITES = ("relay", "satellite")
GAINS = ("relay_gains_db", "link_gains_db")
_OF_A_LINK = ("relaying", "link_distortion", "satellite_inr", "satellite_inr_db", "link_gains_db")
_MAX_UNLIKE_RELAYS = 8  # each is compiled by itself
RELAYING = {
    "relaying": Parameter("Relaying", None, ("decode", "amplify", "fixed_gain")),
    "time_share": Parameter("Each hop's share of the time τ", domains.TIME_SHARE),
    "link_distortion": Parameter("Link's distortion κ²", domains.NON_NEGATIVE),
    **with_decibels("relay_inr", "INR of an interferer at the relay", MEAN_INR),
    **with_decibels("satellite_inr", "INR of an interferer at the satellite", MEAN_INR),
    **{
        f"{x}_interferers": Parameter(f"Interferers at the {x}", between(0, 64), int) for x in SITES
    },
    "interferer_nakagami_m": Parameter("Interferers' Nakagami m", domains.NAKAGAMI_M),
    **with_decibels("interferer_rician_k", "Interferers' Rician K-factor", domains.RICIAN_K),
    **with_decibels("direct_snr", "Direct link's mean SNR", MEAN_INR),
    "relay_gains_db": Parameter("Relays' gains from the users (dB)", DECIBELS, list),
    "link_gains_db": Parameter("Relays' gains to the satellite (dB)", DECIBELS, list),
}


def _has(grid: Grid, name: str) -> bool:
    return name in grid or f"{name}_db" in grid


def check_relaying(grid: Grid) -> None:
    for name in ("relay_inr", "satellite_inr", "direct_snr"):
        require(grid, name, f"{name}_db", optional=True)
    laws = [name for name in RELAYING if name.startswith("interferer_")]
    require(grid, *laws, optional=True)
    if (law := grid.keys() & laws) and not any(_has(grid, f"{site}_inr") for site in SITES):
        raise ValueError(f"{min(law)} needs interferers: give relay_inr or satellite_inr")
    for site in (x for x in SITES if f"{x}_interferers" in grid and not _has(grid, f"{x}_inr")):
        raise ValueError(f"{site}_interferers needs {site}_inr, the mean INR of each")
    for name in (x for x in _OF_A_LINK if x in grid and not grid.keys() & LINKS):
        raise ValueError(f"{name} needs a link: give relay_snr, or relay_power and a fading")
    needs_power = (grid.get("relaying", "decode") != "decode") | _has(grid, "satellite_inr")
    if np.any(needs_power & (grid.get("relay_snr", 1) == 0)):
        raise ValueError("relay_snr must be positive for an amplifier, or beside interference")
    counts = {grid[name].shape[1] for name in GAINS if name in grid}
    if len(counts) > 1:
        raise ValueError("relay_gains_db and link_gains_db must list the same number of relays")
    if counts and max(counts) > _MAX_UNLIKE_RELAYS:
        raise ValueError(
            f"the gains can list {_MAX_UNLIKE_RELAYS} relays at most, not {max(counts)}"
        )


def num_paths(grid: Grid) -> np.ndarray:
    unlike = max((grid[name].shape[1] for name in GAINS if name in grid), default=1)
    return unlike + relaying_shapes(grid).get("has_direct", np.zeros(1, int))


def relaying_shapes(grid: Grid) -> dict[str, np.ndarray]:
    """The static values. A `direct_snr` of 0 is no direct link, so an axis can compare both."""
    shapes = {name: grid[name] for name in grid.keys() & {"relaying"}}
    for site in (x for x in SITES if _has(grid, f"{x}_inr")):
        shapes[f"{site}_interferers"] = grid.get(f"{site}_interferers", np.ones(1, int))
    if _has(grid, "direct_snr"):
        shapes["has_direct"] = grid.get("direct_snr", np.ones(1)) > 0
    return shapes
