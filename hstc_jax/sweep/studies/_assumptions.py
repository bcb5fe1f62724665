"""The parameters that make a `System`, and what it will assume at each grid point."""

import functools
from typing import Any

import numpy as np

from hstc_jax._core import domains
from hstc_jax._core.domains import MAX_ANTENNAS, MAX_PATHS, RECEIVER, between
from hstc_jax.sweep.studies._hops import FADING_LINKS, HOPS, LINK_LAWS, USER_SHAPES, check_hops
from hstc_jax.sweep.studies._parameters import Grid, Parameter, loaded
from hstc_jax.sweep.studies._relaying import RELAYING, check_relaying, relaying_shapes

_SHAPES = {
    "relay_antennas": Parameter("Relay's antennas L", between(1, MAX_ANTENNAS), int),
    "detector": Parameter("Detector", None, domains.DETECTORS),
    "decoding": Parameter("Decoding", None, domains.DECODINGS),
    "num_relays": Parameter("Relays", between(1, MAX_PATHS), int),
    "num_satellites": Parameter("Satellites", between(1, MAX_PATHS), int),
    "num_blocks": Parameter("Fading blocks B", between(1, domains.MAX_BLOCKS), int),
}
OF_A_SYSTEM = {
    "rate": Parameter("Target rate R (bit/s/Hz)", domains.RATE),
    "rate_weights": Parameter("Weights of the targets", domains.POSITIVE, list),
    "correlation": Parameter("Correlation ρ", domains.CORRELATION),
    "residual": Parameter("Residual interference ε", RECEIVER["residual"]),
    "distortion": Parameter("Hardware distortion κ²", RECEIVER["distortion"]),
    "estimation_error": Parameter("Estimation error e", RECEIVER["estimation_error"]),
    "antenna_correlation": Parameter("Antennas' correlation", domains.ANTENNA_CORRELATION),
    **_SHAPES,
    **HOPS,
    **RELAYING,
}
STATIC = [*_SHAPES, "beam_antennas", "whole_m", "relaying", "has_direct"]
STATIC += ["relay_interferers", "satellite_interferers"]
# With none of these, every outage and its floor have a closed form.
BEYOND_THEOREM_2 = {"decoding", "relay_antennas", "num_blocks", "user_antennas", *USER_SHAPES}
BEYOND_THEOREM_2 |= RELAYING.keys() - {"time_share"}


def check_system(grid: Grid, users: Any, noun: str) -> None:
    check_hops(grid)
    check_relaying(grid)
    if "rate_weights" in grid:
        listed = grid["rate_weights"].shape[1]
        for count in np.setdiff1d(users, listed):
            raise ValueError(f"rate_weights lists {listed} weights, but there are {count} {noun}")
    if "num_satellites" in grid and not grid.keys() & FADING_LINKS:
        raise ValueError("num_satellites needs a link that fades: give relay_power and a fading")
    for name in grid.keys() & {"antenna_correlation", "detector"}:
        if "relay_antennas" not in grid:
            raise ValueError(f"{name} needs relay_antennas")
    for name in grid.keys() & {"relay_antennas", "correlation"}:
        if np.max(grid.get("user_antennas", 1)) > MAX_ANTENNAS:
            raise ValueError(f"with {name}, user_antennas can be {MAX_ANTENNAS} at most")


def shapes_of(grid: Grid, *, for_outage: bool) -> dict[str, np.ndarray]:
    """The static values of each point's system.

    A traced number could be anything, so these say where one is such that a quicker route opens.
    `beam_antennas` is 0 where a user's antennas only add up their branches, which is a
    distribution.
    """
    one, antennas = np.ones(1, int), grid.get("relay_antennas", np.ones(1, int))
    has_beam = (antennas > 1) | ("correlation" in grid and "user_antennas" in grid)
    has_beam |= "relay_antennas" in grid and not for_outage
    shapes = {name: grid[name] for name in _SHAPES if name in grid} | relaying_shapes(grid)
    shapes["beam_antennas"] = has_beam * grid.get("user_antennas", one)
    is_perfect = np.atleast_1d(sum(grid.get(name, 0) for name in RECEIVER) == 0)
    if not for_outage or grid.keys() & BEYOND_THEOREM_2:
        shapes["is_perfect"] = is_perfect
    if for_outage and "detector" in grid and "antenna_correlation" in grid:
        is_nulling = grid["detector"] == "zero_forcing"
        shapes["is_white"] = is_nulling & (grid["antenna_correlation"] == 0)
    if for_outage and grid.keys() & USER_SHAPES <= {"user_nakagami_m"}:
        m = grid.get("user_nakagami_m", one) * np.where(has_beam, 1, grid.get("user_antennas", 1))
        is_plain = (antennas == 1) & (grid.get("num_blocks", 1) == 1) | (m == 1)
        is_whole = domains.has_closed_form(m, is_perfect) & is_plain
        shapes["whole_m"] = np.where(is_whole, m, 0).astype(int)
    return shapes


def assumptions_in(grid: Grid, *, for_outage: bool) -> list[frozenset[str]]:
    """What the `System` of each point, or of all, says that it assumes. This loads JAX."""
    # A budget would start JAX's back end, and all links that fade take the same routes.
    plain = {name: x for name, x in grid.items() if name not in {*LINK_LAWS, *FADING_LINKS}}
    if grid.keys() & FADING_LINKS:
        plain["relay_power"] = plain["link_nakagami_m"] = np.ones(1)
    values = loaded("_systems").system_values(plain, for_outage=for_outage)
    shapes = shapes_of(grid, for_outage=for_outage)
    traced = tuple((k, x.shape[1:], x.dtype) for k, x in values.items() if k not in shapes)
    # Routes only ask whether a count is above 1, so a long axis of counts needs no more traces.
    shapes = {name: np.minimum(x, 2) if x.dtype.kind == "i" else x for name, x in shapes.items()}
    rows = zip(*(x.tolist() for x in np.broadcast_arrays(*shapes.values())), strict=True)
    return [_assumed(tuple(zip(shapes, row, strict=True)), traced) for row in rows]


@functools.lru_cache(4096)
def _assumed(static: tuple[Any, ...], traced: tuple[Any, ...]) -> frozenset[str]:
    """From names with their values, and names with their shapes and dtypes. It computes nothing."""
    import jax

    from hstc_jax._solvers.select.paths import assumptions_of_all

    def build(point: dict[str, Any]) -> None:
        mean_snr = point.get("rate_weights", point["rate"][None])  # any, of the right length
        system = loaded("_systems").system_at(point | dict(static), mean_snr)
        found.update(assumptions_of_all(system._paths()))

    found: set[str] = set()
    jax.eval_shape(build, {name: np.ones(shape, dtype) for name, shape, dtype in traced})
    return frozenset(found)


def floats_per_draw(grid: Grid) -> np.ndarray:
    """How many a user's channel holds."""
    count = grid.get("num_blocks", np.ones(1, int))
    if "relay_antennas" in grid or grid.keys() >= {"correlation", "user_antennas"}:
        count = count * 2 * grid.get("relay_antennas", 1) * grid.get("user_antennas", 1)
    return count


def channels_held(grid: Grid, users: np.ndarray) -> np.ndarray:
    """About how many a decoder holds beside those of so many users. Too many are refused."""
    shapes = relaying_shapes(grid)
    sizes = users, grid.get("relay_antennas", 1), grid.get("num_blocks", 1)
    columns = (x.tolist() for x in np.broadcast_arrays(grid.get("decoding", ""), *sizes))
    sets = [
        domains.joint_work(*x) if how == "joint" else 0 for how, *x in zip(*columns, strict=True)
    ]
    at_satellites = shapes.get("satellite_interferers", 0) * grid.get("num_satellites", 1)
    return np.array(sets) + shapes.get("relay_interferers", 0) + at_satellites
