"""A scenario's powers and fading as the arrays that its trials take, and the satellite's draws."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from hstc_jax import channel
from hstc_jax._core.domains import DOMAINS
from hstc_jax.sweep.studies._parameters import Grid

_SATELLITE = 2  # the number of its random stream


def linear(grid: Grid, *names: str) -> dict[str, np.ndarray]:
    """Those of the quantities that are given, as `name` or as `name_db`."""
    decibels = {name: 10 ** (grid[f"{name}_db"] / 10) for name in names if f"{name}_db" in grid}
    return decibels | {name: grid[name] for name in names if name in grid}


def link(grid: Grid) -> dict[str, np.ndarray]:
    """`relay_power`, `b0`, `m` and `omega`, or nothing for a link that does not fade."""
    if "elevation" in grid:
        fields = list(dataclasses.astuple(channel.ShadowedRician.from_elevation(grid["elevation"])))
    elif "shadowing" in grid:
        presets = (getattr(channel, name.upper()) for name in grid["shadowing"])
        fields = list(np.array([dataclasses.astuple(preset) for preset in presets]).T)
    elif "b0" in grid:
        fields = [grid[name] for name in DOMAINS]
    else:
        return {}
    return linear(grid, "relay_power") | dict(zip(DOMAINS, map(np.asarray, fields), strict=True))


def fading_of(point: Mapping[str, Any]) -> channel.ShadowedRician:
    return channel.ShadowedRician(*(point[name] for name in DOMAINS))


def satellite_gain(streams: Any, point: Mapping[str, Any], shape: tuple[int, ...]) -> Array | None:
    """The power gains of a block of trials, if `point` holds the fading.

    A study's `draw` has it if all grid points share it, and otherwise its trial does.
    """
    if not point.keys() >= set(DOMAINS):
        return None
    return jax.vmap(lambda key: fading_of(point).sample(key, shape))(streams.fast_key(_SATELLITE))
