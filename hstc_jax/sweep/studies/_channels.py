"""A scenario's powers and fading as the arrays that its trials take, and their draws."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax import channel, link, mimo
from hstc_jax._core.domains import BUDGET, DOMAINS
from hstc_jax.sweep.studies._diversity import MOST_PATHS
from hstc_jax.sweep.studies._hops import BY_ELEVATION, CELL
from hstc_jax.sweep.studies._parameters import Grid

_SATELLITE, _PLACES, _SHADOWS, _AGEING = 2, 5, 6, 7  # the numbers of their random streams
_STREAMS_A_PATH = 16
_LAWS = {"nakagami_m": channel.Nakagami, "rician_k": channel.Rician}


def linear(grid: Grid, *names: str) -> dict[str, np.ndarray]:
    """Those of the quantities that are given, as `name` or as `name_db`."""
    decibels = {name: 10 ** (grid[f"{name}_db"] / 10) for name in names if f"{name}_db" in grid}
    return decibels | {name: grid[name] for name in names if name in grid}


def hops(grid: Grid) -> dict[str, np.ndarray]:
    """`relay_power`, and what `link_law`, `user_law` and `dropped_users` read."""
    values = linear(grid, "relay_power") | _shadowed_rician(grid)
    for hop in ("link", "user"):
        values |= linear(grid, *(f"{hop}_{name}" for name in (*_LAWS, "antennas")))
    if "user_antennas" in values and "user_rician_k" not in values:
        values.setdefault("user_nakagami_m", np.ones(1))
    if "eirp_dbw" in grid:
        values["relay_power"] = _power_from_budget(grid)
    if "cell_radius_m" in grid:
        values |= {name: grid[name] for name in (*CELL, "bandwidth_mhz") if name in grid}
    return values


def _shadowed_rician(grid: Grid) -> dict[str, np.ndarray]:
    if "shadowing" not in grid and ("elevation" not in grid or "altitude_km" in grid):
        return linear(grid, *DOMAINS)
    names = grid.get("shadowing", np.array([BY_ELEVATION]))
    fitted = names == BY_ELEVATION
    presets = (getattr(channel, x.upper()) for x in np.where(fitted, "heavy", names))
    fields = np.array([dataclasses.astuple(preset) for preset in presets]).T
    if fitted.any():
        law = channel.ShadowedRician.from_elevation(np.where(fitted, grid["elevation"], 45))
        fields = np.where(fitted, dataclasses.astuple(law), fields)
    return dict(zip(DOMAINS, fields, strict=True))


def _power_from_budget(grid: Grid) -> np.ndarray:
    budget = link.Budget(**{name: grid[name] for name in BUDGET if name in grid})
    reach: Any = grid.get("range_km")
    if reach is None:
        reach = link.slant_range_km(grid["altitude_km"], grid["elevation"])
    return 10 ** (np.asarray(budget.snr_db(reach), float) / 10)


def dropped_users(streams: Any, point: Mapping[str, Any], count: int) -> Array:
    """The mean SNRs of users in the cell, for each trial of a block."""
    noise = link.thermal_noise_dbm(
        point["bandwidth_mhz"], noise_figure_db=point.get("noise_figure_db", 0.0)
    )

    def loss_db(place_key: Array, shadow_key: Array) -> Array:
        ring = point["cell_inner_radius_m"], point["cell_radius_m"]
        return link.sample_path_loss_db(
            shadow_key,
            link.sample_distance_m(place_key, *ring, count),
            point["cell_frequency_ghz"],
            point["path_loss_exponent"],
            point.get("cell_shadowing_db", 0.0),
            reference_m=point.get("cell_reference_m", 1.0),
        )

    losses = jax.vmap(loss_db)(streams.fast_key(_PLACES), streams.fast_key(_SHADOWS))
    return channel.from_db(point["user_eirp_dbm"] - noise - losses)


def _law_of(hop: str, point: Mapping[str, Any], law: Any) -> Any:
    for name, kind in _LAWS.items():
        law = kind(point[f"{hop}_{name}"]) if f"{hop}_{name}" in point else law
    antennas = point.get(f"{hop}_antennas")
    return law if law is None or antennas is None else law.combined(antennas)


def link_law(point: Mapping[str, Any]) -> Any:
    shadowed = point.keys() >= set(DOMAINS)
    return _law_of(
        "link", point, channel.ShadowedRician(*map(point.get, DOMAINS)) if shadowed else None
    )


def user_law(point: Mapping[str, Any]) -> Any:
    """None for Rayleigh users of one antenna. Its mean is the number of antennas."""
    return _law_of("user", point, None)


def user_fades(law: Any, key: Array, shape: Any) -> Array:
    return channel.sample_snr(key, jnp.ones(()), shape) if law is None else law.sample(key, shape)


def fresh_fades(streams: Any, count: int) -> Array:
    """The complex fades of power 1 that reports age towards, for a block of trials."""
    each = jax.vmap(lambda key: mimo.sample_channel(key, jnp.ones(()), 1, count)[:, 0])
    return each(streams.fast_key(_AGEING))


def aged_users(fresh: Array, snr: Array, mean_snr: Array, correlation: Array) -> Array:
    """As `channel.sample_aged_snr`, whose draws would take most of each grid point's time."""
    kept = correlation * jnp.sqrt(snr)
    spread = jnp.sqrt((1 - correlation) * (1 + correlation) * mean_snr)
    return jnp.where(snr > 0, (kept + spread * fresh.real) ** 2 + (spread * fresh.imag) ** 2, 0)


def user_vectors(key: Array, shape: tuple[int, ...], point: Mapping[str, Any]) -> Array:
    """Channels to `relay_antennas`, with a mean of 1 between one antenna and another."""
    return mimo.sample_channel(
        key,
        jnp.ones(()),
        point["relay_antennas"],
        shape,
        correlation=point.get("antenna_correlation", 0.0),
        user_antennas=point["beam_antennas"],
    )


class _OwnStreams(NamedTuple):
    """Those of one relay or satellite. The first keeps the numbers that it has when alone."""

    streams: Any
    offset: Array

    def key(self, stream: Any) -> Array:
        return self.streams.key(stream + self.offset)

    def fast_key(self, stream: Any) -> Array:
        return self.streams.fast_key(stream + self.offset)


def _each(function: Callable[[Any], Any], streams: Any, count: int, stride: int) -> Any:
    offsets = jnp.arange(count, dtype=jnp.uint32) * (stride * _STREAMS_A_PATH)
    return lax.map(lambda offset: function(_OwnStreams(streams, offset)), offsets)


def each_relay(function: Callable[[Any], Any], streams: Any, point: Mapping[str, Any]) -> Any:
    """`function` of each relay's own streams, with the relays on a new first axis."""
    return _each(function, streams, point["num_relays"], MOST_PATHS)


def steady(snr: Array) -> Array:
    """The one SNR whose capacity is the mean over the blocks, which are on the first axis."""
    return snr[0] if len(snr) == 1 else jnp.expm1(jnp.log1p(snr).mean(0))


def satellite_gain(streams: Any, point: Mapping[str, Any], shape: tuple[int, ...]) -> Array | None:
    """The power gains of a block of trials, if `point` holds the fading.

    A study's `draw` has it if all grid points share it. Otherwise, and where there are antennas,
    of which `draw` may know nothing, its trial draws them.
    """
    if (law := link_law(point)) is None:
        return None
    return jax.vmap(lambda key: law.sample(key, shape))(streams.fast_key(_SATELLITE))


def relay_snr_of(gain: Array | None, streams: Any, point: Mapping[str, Any], shape: Any) -> Array:
    """That of the best satellite. It is from the `gain` of a study's `draw`, if that will do."""
    blocks, satellites = point.get("num_blocks", 1), point.get("num_satellites", 1)

    def to_one(streams: Any, gain: Any = None) -> Array:
        if blocks > 1:
            gain = satellite_gain(streams, point, (blocks, *shape))
            return steady(jnp.moveaxis(gain, 1, 0) * point["relay_power"])
        if gain is None or "link_antennas" in point:
            gain = satellite_gain(streams, point, shape)
        return gain * point["relay_power"]

    return _each(to_one, streams, satellites, 1).max(0) if satellites > 1 else to_one(streams, gain)
