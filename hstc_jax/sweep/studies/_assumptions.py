"""The parameters that make a `System`, and what it will assume at each grid point."""

from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any

import numpy as np

from hstc_jax._core import domains, routes
from hstc_jax._core.domains import MAX_ANTENNAS, MAX_PATHS, RECEIVER, between
from hstc_jax.sweep.studies._hops import FADING_LINKS, HOPS, USER_SHAPES, check_hops
from hstc_jax.sweep.studies._parameters import Grid, Parameter
from hstc_jax.sweep.studies._relaying import GAINS, RELAYING, check_relaying, relaying_shapes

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
Suits = Mapping[str, Callable[[Set[str]], bool]]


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
    """For each point or for all, in the words of the table of routes."""
    shapes = shapes_of(grid, for_outage=for_outage)
    rows = list(zip(*(x.tolist() for x in np.broadcast_arrays(*shapes.values())), strict=True))
    found = {row: _assumed(grid, dict(zip(shapes, row, strict=True))) for row in set(rows)}
    return [found[row] for row in rows]


def _assumed(grid: Grid, shapes: dict[str, Any]) -> frozenset[str]:
    """What a `System` would say of all its paths together, known here without loading JAX."""
    get, given = shapes.get, grid.keys()
    has_law = given & set(USER_SHAPES) or ("user_antennas" in given and not get("beam_antennas"))
    has_array, has_satellites = get("relay_antennas", 1) > 1, get("num_satellites", 1) > 1
    fades, amplifies = given & FADING_LINKS, get("relaying", "decode") != "decode"
    is_direct, is_interfered = get("has_direct"), get("satellite_interferers")
    is_correlated = "antenna_correlation" in given and not get("is_white")
    flags = {
        routes.WEIGHTS: "rate_weights" in given,
        routes.AGEING: "correlation" in given,
        routes.RECEIVER: given & RECEIVER.keys() and not get("is_perfect"),
        routes.WHOLE_M: get("whole_m", 0) > 1,
        # On a direct path the users have the link's fading, and each satellite is their relay.
        routes.ANY_CDF: (has_law and not get("whole_m")) or (is_direct and fades),
        routes.RELAYS: get("num_relays", 1) > 1 or (is_direct and has_satellites),
        routes.INTERFERENCE: get("relay_interferers") or (is_direct and is_interfered),
        routes.PATHS: is_direct or any(grid[x].shape[1] > 1 for x in given & GAINS),
        routes.BLOCKS: get("num_blocks", 1) > 1,
        routes.TIME: "time_share" in given,
        "num_satellites": has_satellites,
        "users.antennas": shapes["beam_antennas"] > 1,
        routes.ANTENNAS: has_array,
        "relay.antenna_correlation": has_array and is_correlated,
        routes.ZERO_FORCING: get("detector") == "zero_forcing",
        f"relay.decoding={get('decoding')}": get("decoding", "in_order") != "in_order",
        routes.AMPLIFYING: amplifies,
        "link=steady": given & {"relay_snr", "relay_snr_db"} and not (amplifies or is_interfered),
        "link=with_cdf": not amplifies and (fades or is_interfered),
        "link.fading=none": amplifies and is_interfered and not fades,
        "link.fixed_gain": get("relaying") == "fixed_gain",
        "link.distortion": "link_distortion" in given,
        "link.interference": is_interfered,
    }
    return frozenset(name for name, holds in flags.items() if holds)


def suited(suits: Suits, each: Sequence[Set[str]], schedulers: Sequence[str]) -> list[str]:
    return [name for name in schedulers if name not in suits or all(map(suits[name], set(each)))]


def refuse_unsuited(
    suits: Suits, each: Sequence[Set[str]], schedulers: Sequence[str], remedy: str
) -> None:
    for name in (name for name in schedulers if name in suits):
        for assumed in (x for x in dict.fromkeys(each) if not suits[name](x)):
            unsupported = [x for x in sorted(assumed) if not suits[name]({x})] or sorted(assumed)
            unsupported = [x for x in unsupported if x == routes.AMPLIFYING] or unsupported
            raise ValueError(
                f"{name} is for the paper's model, so it cannot take {_parameter(unsupported[0])}; "
                f"use {remedy}, or leave schedulers out for those that suit"
            )


def _parameter(assumption: str) -> str:
    field, _, kind = assumption.partition("=")
    special = {routes.RECEIVER: "an imperfect receiver", "users.fading": "the users' fading"}
    special |= {routes.ANTENNAS: "relay_antennas", "users.antennas": "user_antennas"}
    special |= {"link": "an amplifying relay", routes.INTERFERENCE: "interference"}
    special |= {routes.PATHS: "a direct link or unlike relays"}
    return special.get(field, field.rpartition(".")[2] + f' = "{kind}"' * bool(kind))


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
