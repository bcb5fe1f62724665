"""The nearest satellite in view at each step, by Skyfield's own interface and by `SatrecArray`."""

from pathlib import Path
from typing import Any

import numpy as np
from sgp4.api import SatrecArray
from skyfield.api import load, wgs84
from skyfield.iokit import parse_tle_file
from skyfield.sgp4lib import theta_GMST1982

_LOWEST = 10
_POSITIONS_AT_ONCE = 50_000


def _scene(path: Path, latitude: float, longitude: float, seconds: np.ndarray) -> tuple[Any, ...]:
    timescale = load.timescale(builtin=True)
    with path.open("rb") as file:
        satellites = list(parse_tle_file(file, timescale))
    return satellites, wgs84.latlon(latitude, longitude), timescale.utc(2026, 3, 1, 0, 0, seconds)


def one_by_one(*scene: Any) -> np.ndarray:
    """As its manual does it, with one `Time`, whose costly matrices are then kept."""
    satellites, site, times = _scene(*scene)
    nearest = np.full(len(times), np.inf)
    for satellite in satellites:
        elevation, _, distance = (satellite - site).at(times).altaz()
        nearest = np.minimum(nearest, np.where(elevation.degrees >= _LOWEST, distance.km, np.inf))
    return nearest[nearest < np.inf]


def all_at_once(*scene: Any) -> np.ndarray:
    """SGP4's C++ loop over every satellite and step, in blocks that fit a cache."""
    satellites, site, times = _scene(*scene)
    models, seconds = SatrecArray([satellite.model for satellite in satellites]), scene[-1]
    turn = np.exp(1j * theta_GMST1982(times.whole, times.ut1_fraction)[0])

    def turned(fixed: np.ndarray) -> np.ndarray:
        equatorial = complex(*fixed[:2]) * turn
        return np.stack([equatorial.real, equatorial.imag, np.full(len(turn), fixed[2])], axis=1)

    above = wgs84.latlon(site.latitude.degrees, site.longitude.degrees, 1000).itrs_xyz.km
    place, up, nearest = turned(site.itrs_xyz.km), turned(above - site.itrs_xyz.km), []
    blocks = 1 + len(seconds) * len(satellites) // _POSITIONS_AT_ONCE
    for at in np.array_split(np.arange(len(seconds)), blocks):
        offset = models.sgp4(np.full(len(at), 2461100.5), seconds[at] / 86_400)[1] - place[at]
        distance = np.sqrt(np.einsum("stx,stx->st", offset, offset))
        in_view = np.einsum("stx,tx->st", offset, up[at]) >= np.sin(np.radians(_LOWEST)) * distance
        nearest.append(np.where(in_view, distance, np.inf).min(0))
    found = np.concatenate(nearest)
    return found[found < np.inf]
