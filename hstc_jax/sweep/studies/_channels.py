"""A scenario's powers and fading as the arrays that its trials take, and their draws."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax import channel
from hstc_jax._core.domains import DOMAINS
from hstc_jax.sweep.studies._parameters import Grid

_SATELLITE = 2  # the number of its random stream
_LAWS = {"nakagami_m": channel.Nakagami, "rician_k": channel.Rician}


def linear(grid: Grid, *names: str) -> dict[str, np.ndarray]:
    """Those of the quantities that are given, as `name` or as `name_db`."""
    decibels = {name: 10 ** (grid[f"{name}_db"] / 10) for name in names if f"{name}_db" in grid}
    return decibels | {name: grid[name] for name in names if name in grid}


def laws(grid: Grid) -> dict[str, np.ndarray]:
    """`relay_power`, and what `link_law` and `user_law` read."""
    values = linear(grid, "relay_power")
    for hop in ("link", "user"):
        values |= linear(grid, *(f"{hop}_{name}" for name in (*_LAWS, "antennas")))
    if "user_antennas" in values and "user_rician_k" not in values:
        values.setdefault("user_nakagami_m", np.ones(1))
    if "elevation" in grid:
        fields = list(dataclasses.astuple(channel.ShadowedRician.from_elevation(grid["elevation"])))
    elif "shadowing" in grid:
        presets = (getattr(channel, name.upper()) for name in grid["shadowing"])
        fields = list(np.array([dataclasses.astuple(preset) for preset in presets]).T)
    else:
        return values | linear(grid, *DOMAINS)
    return values | dict(zip(DOMAINS, map(np.asarray, fields), strict=True))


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


def satellite_gain(streams: Any, point: Mapping[str, Any], shape: tuple[int, ...]) -> Array | None:
    """The power gains of a block of trials, if `point` holds the fading.

    A study's `draw` has it if all grid points share it. Otherwise, and where there are antennas,
    of which `draw` may know nothing, its trial draws them.
    """
    if (law := link_law(point)) is None:
        return None
    return jax.vmap(lambda key: law.sample(key, shape))(streams.fast_key(_SATELLITE))


def relay_snr_of(gain: Array | None, streams: Any, point: Mapping[str, Any], shape: Any) -> Array:
    """From the `gain` of a study's `draw`, if that will do."""
    if gain is None or "link_antennas" in point:
        gain = satellite_gain(streams, point, shape)
    return gain * point["relay_power"]
