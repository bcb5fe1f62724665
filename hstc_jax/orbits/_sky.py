"""The best satellite over a site at each step. Memory does not grow with either's number."""

import math
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple, Self

import numpy as np
from sgp4.api import WGS72, Satrec
from skyfield.api import load, wgs84
from skyfield.sgp4lib import theta_GMST1982

from hstc_jax.orbits._elements import ElementSet
from hstc_jax.orbits._times import Window

_SGP4_DAY_0 = datetime(1949, 12, 31, tzinfo=UTC)
_MINUTE = timedelta(minutes=1)
_LOWEST_PERIGEE_KM = 50
_MAX_GROWTH = 1.1


class Satellite(NamedTuple):
    """It can be placed at the window's `steps`."""

    model: Any
    steps: range

    @classmethod
    def over(cls, window: Window, elements: ElementSet) -> Self:
        model, epoch = _model(elements), elements.epoch
        if not _holds(model, 0):
            return cls(model, range(0))
        start, end = ((time - epoch) / _MINUTE for time in (window.start, window.end))
        earliest, latest = _holds_until(model, min(start, -1)), _holds_until(model, max(end, 1))
        if elements.decay is not None:
            latest = min(latest, (elements.decay - epoch) / _MINUTE)
        first, stop = (
            math.ceil(min(max((minutes - start) / (window.step / _MINUTE), 0), window.num_steps))
            for minutes in (earliest, latest)
        )
        return cls(model, range(first, stop))


def _model(elements: ElementSet) -> Any:
    mean, model = elements.mean, Satrec()
    angles = mean["ARG_OF_PERICENTER"], mean["INCLINATION"], mean["MEAN_ANOMALY"]
    # SGP4 uses neither the catalogue number nor the mean motion's derivatives.
    model.sgp4init(
        *(WGS72, "i", 0, (elements.epoch - _SGP4_DAY_0) / timedelta(days=1)),
        *(mean["BSTAR"], 0.0, 0.0, mean["ECCENTRICITY"]),
        *map(math.radians, angles),
        mean["MEAN_MOTION"] * math.tau / 1440,
        math.radians(mean["RA_OF_ASC_NODE"]),
    )
    return model


def _holds(model: Any, minutes: float) -> bool:
    """Whether, so long after the epoch, the mean orbit clears the air and has not ballooned."""
    if model.sgp4_tsince(minutes)[0]:
        return False
    perigee_km = (model.am * (1 - model.em) - 1) * model.radiusearthkm
    return perigee_km > _LOWEST_PERIGEE_KM and model.am < _MAX_GROWTH * model.a


def _holds_until(model: Any, minutes: float) -> float:
    """Where the model first fails on the way from the epoch to `minutes`; infinite if nowhere.

    Asking at the far end will not do. Drag enters as a squared polynomial, so a satellite that has
    fallen rises again, and SGP4 then reports no error. It stays down for over half the time that
    it took to fall, which these probes cannot step across.
    """
    good = 0.0
    while good != minutes:
        probe = math.copysign(min(max(60, 1.2 * abs(good)), abs(minutes)), minutes)
        if not _holds(model, probe):
            while abs(probe - good) > 1e-6:
                middle = (good + probe) / 2
                good, probe = (middle, probe) if _holds(model, middle) else (good, middle)
            return good
        good = probe
    return math.copysign(math.inf, minutes)


_STEPS_AT_ONCE = 16_384
_SECONDS_BETWEEN_LOOKS = 200
_ESCAPE_KM_PER_SECOND = 11.2
_EARTH_RADIANS_PER_SECOND = 7.3e-5
_JULIAN_DATE_OF_1970 = 2440587.5


class Site(NamedTuple):
    """Degrees on the WGS 84 ellipsoid, and metres above it."""

    latitude: float
    longitude: float
    height_m: float
    min_elevation: float


class Seen(NamedTuple):
    """The steps with a satellite in view, and at each the best one's index and place."""

    step: np.ndarray
    satellite: np.ndarray
    elevation: np.ndarray
    range_km: np.ndarray


class _Observer(NamedTuple):
    """At each of some times: its Julian date in two parts, and the site in SGP4's frame."""

    day: np.ndarray
    fraction: np.ndarray
    place: np.ndarray
    up: np.ndarray

    def look(self, model: Any, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The height above the horizon's plane and the range, in km; NaN where SGP4 fails."""
        error, position, _ = model.sgp4_array(self.day[at], self.fraction[at])
        offset = np.where(error[:, None] == 0, position, np.nan) - self.place[at]
        return np.vecdot(offset, self.up[at]), np.sqrt(np.vecdot(offset, offset))


def best_in_view(
    satellites: Sequence[Satellite],
    site: Site,
    window: Window,
    best: str,
    show: Callable[[int], None],
) -> tuple[Seen, set[int]]:
    """Also the indices of any satellites that SGP4 failed to place at some step.

    `show` is told how many pairs of a satellite and a step are done.
    """
    parts, failed = [], set[int]()
    timescale, lowest = load.timescale(builtin=True), math.sin(math.radians(site.min_elevation))
    for begin in range(0, window.num_steps, _STEPS_AT_ONCE):
        steps = np.arange(begin, min(begin + _STEPS_AT_ONCE, window.num_steps))
        observer = _observer(site, window.times(steps), timescale)
        holder, sine = np.full(len(steps), -1), np.full(len(steps), -np.inf)
        range_km = np.full(len(steps), np.inf)
        for index, (model, lifetime) in enumerate(satellites):
            at = np.arange(max(lifetime.start, begin), min(lifetime.stop, steps[-1] + 1)) - begin
            at = _might_be_in_view(model, observer, at, window.step.total_seconds(), lowest)
            height, reach = observer.look(model, at)
            if np.isnan(reach).any():
                failed.add(index)
            rise = height / reach
            better = reach < range_km[at] if best == "nearest" else rise > sine[at]
            better &= rise >= lowest
            won = at[better]
            holder[won], sine[won], range_km[won] = index, rise[better], reach[better]
            show(begin * len(satellites) + (index + 1) * len(steps))
        seen = holder >= 0
        elevation = np.degrees(np.arcsin(np.minimum(sine[seen], 1)))
        parts.append(Seen(steps[seen], holder[seen], elevation, range_km[seen]))
    return Seen(*map(np.concatenate, zip(*parts, strict=True))), failed


def _might_be_in_view(
    model: Any, observer: _Observer, at: np.ndarray, step_seconds: float, lowest: float
) -> np.ndarray:
    """Look once in each run of steps, and keep the runs in which it could reach the visible cone.

    Its distance outside the cone is at least (sin ε·range − height)/(1 + sin ε).
    """
    run = max(1, int(_SECONDS_BETWEEN_LOOKS / step_seconds))
    middles = at[np.minimum(np.arange(0, len(at), run) + run // 2, len(at) - 1)]
    height, reach = observer.look(model, middles)
    seconds = run // 2 * step_seconds
    farthest = reach + 2 * wgs84.radius.km  # from the Earth's axis, during the run
    travel = (_ESCAPE_KM_PER_SECOND + _EARTH_RADIANS_PER_SECOND * farthest) * seconds
    hidden = lowest * reach - height > (1 + lowest) * travel
    return at[~hidden[np.arange(len(at)) // run]]


def _observer(site: Site, times: np.ndarray, timescale: Any) -> _Observer:
    days, microseconds = np.divmod(times.astype("datetime64[us]").astype(np.int64), 86_400_000_000)
    day, fraction = _JULIAN_DATE_OF_1970 + days, microseconds / 86_400e6
    # Leap seconds keep UT1 within 0.9 s of UTC, but the built-in table lacks those to come.
    ahead = np.clip(timescale.utc(1970, 1, 1 + days, 0, 0, microseconds / 1e6).dut1, -0.9, 0.9)
    angle = theta_GMST1982(day, fraction + ahead / 86_400)[0] + math.radians(site.longitude)

    def turned(outward: float, northward: float) -> np.ndarray:
        parts = outward * np.cos(angle), outward * np.sin(angle), np.full_like(angle, northward)
        return np.stack(parts, axis=1)

    outward, _, northward = wgs84.latlon(site.latitude, 0, site.height_m).itrs_xyz.km
    latitude = math.radians(site.latitude)
    up = turned(math.cos(latitude), math.sin(latitude))
    return _Observer(day, fraction, turned(outward, northward), up)
