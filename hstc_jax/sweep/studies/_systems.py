"""From a scenario's parameters to the `System` of a grid point."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax import channel, link, sic
from hstc_jax._core.domains import BUDGET, DOMAINS, RECEIVER
from hstc_jax.sweep.studies._assumptions import shapes_of
from hstc_jax.sweep.studies._hops import BY_ELEVATION, CELL
from hstc_jax.sweep.studies._parameters import Grid
from hstc_jax.system import (
    AmplifyForward,
    BestPath,
    DecodeForward,
    Interference,
    Relay,
    System,
    Users,
)

Point = Mapping[str, Any]
_LAWS = {"nakagami_m": channel.Nakagami, "rician_k": channel.Rician}
_NOT_DIRECT = "relay", "num_relays", "num_satellites", "user_antennas", "antenna", "detector"


def linear(grid: Grid, *names: str) -> dict[str, np.ndarray]:
    """Those of the quantities that are given, as `name` or as `name_db`."""
    decibels = {name: 10 ** (grid[f"{name}_db"] / 10) for name in names if f"{name}_db" in grid}
    return decibels | {name: grid[name] for name in names if name in grid}


def system_values(grid: Grid, *, for_outage: bool) -> dict[str, np.ndarray]:
    """What `system_at` reads, and a cell's parameters."""
    values = linear(grid, "rate", "rate_weights", "correlation", "antenna_correlation", *RECEIVER)
    values |= linear(grid, "relay_power", "relay_snr", "time_share", "link_distortion")
    values |= linear(grid, "relay_inr", "satellite_inr", "direct_snr", "relay_gains", "link_gains")
    values |= _shadowed_rician(grid) | shapes_of(grid, for_outage=for_outage)
    for hop in ("link", "user", "interferer"):
        values |= linear(grid, *(f"{hop}_{name}" for name in (*_LAWS, "antennas")))
    if "user_shadowing" in grid:
        fields = _presets(grid["user_shadowing"])
        values |= {f"user_{name}": x for name, x in zip(DOMAINS, fields, strict=True)}
    if "eirp_dbw" in grid:
        values["relay_power"] = _power_from_budget(grid)
    if "cell_radius_m" in grid:
        values |= {name: grid[name] for name in (*CELL, "bandwidth_mhz") if name in grid}
    return values


def points_of(values: Grid) -> Iterator[dict[str, Any]]:
    for row in range(max(map(len, values.values()))):
        yield {name: x[row % len(x)].tolist() for name, x in values.items()}


def _presets(names: np.ndarray) -> np.ndarray:
    return np.array([dataclasses.astuple(getattr(channel, name.upper())) for name in names]).T


def _shadowed_rician(grid: Grid) -> dict[str, np.ndarray]:
    if "shadowing" not in grid and ("elevation" not in grid or "altitude_km" in grid):
        return linear(grid, *DOMAINS)
    names = grid.get("shadowing", np.array([BY_ELEVATION]))
    fitted = names == BY_ELEVATION
    fields = _presets(np.where(fitted, "heavy", names))
    if fitted.any():
        distribution = channel.ShadowedRician.from_elevation(
            np.where(fitted, grid["elevation"], 45)
        )
        fields = np.where(fitted, dataclasses.astuple(distribution), fields)
    return dict(zip(DOMAINS, fields, strict=True))


def _power_from_budget(grid: Grid) -> np.ndarray:
    budget = link.Budget(**{name: grid[name] for name in BUDGET if name in grid})
    reach: Any = grid.get("range_km")
    if reach is None:
        reach = link.slant_range_km(grid["altitude_km"], grid["elevation"])
    return 10 ** (np.asarray(budget.snr_db(reach), float) / 10)


def _distribution(point: Point, hop: str, prefix: str) -> Any:
    for name, kind in _LAWS.items():
        if f"{hop}_{name}" in point:
            return kind(point[f"{hop}_{name}"])
    fields = [point.get(prefix + name) for name in DOMAINS]
    return None if any(x is None for x in fields) else channel.ShadowedRician(*fields)


def link_distribution(point: Point) -> Any:
    """None unless `point` has all of its parameters."""
    distribution = _distribution(point, "link", "")
    return (
        distribution
        if distribution is None or "link_antennas" not in point
        else distribution.combined(point["link_antennas"])
    )


def branches(point: Point) -> Any:
    """The antennas of a user that add up. Each brings the given mean."""
    return None if point["beam_antennas"] else point.get("user_antennas")


def _user_distribution(point: Point) -> Any:
    if "direct_fading" in point:
        return point["direct_fading"]
    distribution = _distribution(point, "user", "user_")
    if distribution is None and branches(point) is None:
        return None
    if point.get("whole_m"):
        return channel.Nakagami(point["whole_m"])
    distribution = channel.Nakagami(1.0) if distribution is None else distribution
    return distribution if branches(point) is None else distribution.combined(branches(point))


def receiver_at(point: Point) -> sic.Receiver | None:
    flaws = {name: point[name] for name in RECEIVER if name in point}
    return sic.Receiver(**flaws) if flaws else None


def listed_means(point: Point, count: int, in_cell: Array | None = None) -> Array:
    """Of `mean_snr` or a cell, with each user's gain."""
    means = jnp.full(count, point["mean_snr"]) if in_cell is None else in_cell
    return means * jnp.broadcast_to(jnp.asarray(point.get("user_gains", 1)), means.shape)


def _interference(point: Point, site: str) -> Interference | None:
    if not (count := point.get(f"{site}_interferers")):
        return None
    distribution = _distribution(point, "interferer", "interferer_")
    return Interference(jnp.full(count, point[f"{site}_inr"]), fading=distribution)


def _link(point: Point) -> Any:
    power, relaying = (
        point.get("relay_power", point.get("relay_snr")),
        point.get("relaying", "decode"),
    )
    if power is None:
        return None
    flaws = {
        "distortion": point.get("link_distortion"),
        "interference": _interference(point, "satellite"),
    }
    if relaying == "decode":
        return DecodeForward(link_distribution(point), power, **flaws)
    return AmplifyForward(
        link_distribution(point), power, fixed_gain=relaying == "fixed_gain", **flaws
    )


def paths_at(point: Point) -> list[Point]:
    """A point for each path by itself: the unlike relays, and then the direct link."""
    paths: list[Point] = []
    listed = [x for x in ("relay_gains", "link_gains") if x in point]
    for relay in range(len(point[listed[0]]) if listed else 1):
        own = {"relay_gain": point["relay_gains"][relay]} if "relay_gains" in point else {}
        for name in point.keys() & {"relay_power", "relay_snr"} if "link_gains" in point else ():
            own[name] = point[name] * point["link_gains"][relay]
        paths.append({**point, **own})
    if not point.get("has_direct"):
        return paths
    # Each satellite hears the users as a relay with one antenna would, and has no link to cross.
    direct = {x: point[x] for x in point if not x.startswith(_NOT_DIRECT)}
    direct |= {"beam_antennas": 0, "direct_fading": link_distribution(point)}
    direct["direct_mean"] = point["direct_snr"] * point.get("user_power", 1)
    for name, of in (
        ("num_relays", "num_satellites"),
        ("relay_inr", "satellite_inr"),
        ("relay_interferers", "satellite_interferers"),
    ):
        direct |= {name: point[of]} if of in point else {}
    return [*paths, direct]


def system_at(point: Point, mean_snr: Array) -> Any:
    """A `System`, or a `BestPath`."""
    paths = [path_at(path, mean_snr) for path in paths_at(point)]
    return BestPath(*paths) if paths[1:] else paths[0]


def path_at(point: Point, mean_snr: Array) -> System:
    """For one of the `paths_at` a point."""

    def given(*names: str) -> dict[str, Any]:
        return {name: point[name] for name in names if name in point}

    if "direct_mean" in point:
        mean_snr = jnp.full_like(mean_snr, point["direct_mean"])
    for gain in (point.get("relay_gain"), branches(point)):
        mean_snr = mean_snr if gain is None else mean_snr * gain
    users = Users(
        mean_snr,
        **given("rate", "rate_weights", "correlation"),
        fading=_user_distribution(point),
        antennas=point["beam_antennas"] or 1,
    )
    relay = Relay(
        antennas=point.get("relay_antennas", 1),
        receiver=None if point.get("is_perfect") else receiver_at(point),
        interference=_interference(point, "relay"),
        **given("detector", "decoding", *["antenna_correlation"] * (not point.get("is_white"))),
    )
    counts = given("num_relays", "num_satellites", "num_blocks", "time_share")
    return System(users, relay, _link(point), **counts)
