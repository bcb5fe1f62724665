"""Follow the best satellite of a file over a site, for a window of time."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hstc_jax._core.domains import PHYSICAL, between, check_number
from hstc_jax._core.text import printable, unknown
from hstc_jax._progress import progress_bar
from hstc_jax.orbits._coverage import Coverage
from hstc_jax.orbits._elements import ElementSet
from hstc_jax.orbits._reading import Orbits, nearest_sets, newest_epoch
from hstc_jax.orbits._sky import Satellite, Site, best_in_view
from hstc_jax.orbits._times import Window, in_utc, parsed_time, time_text
from hstc_jax.tables import LOG

if TYPE_CHECKING:
    from hstc_jax.link import Budget

_SITE = {
    "latitude": between(-90, 90, "degrees, north of the equator"),
    "longitude": between(-180, 360, "degrees, east of Greenwich"),
    "height_m": between(-1000, 100_000, "m"),
    "min_elevation": PHYSICAL["elevation"],
}
_BEST = ("nearest", "highest")
_STALE = timedelta(days=14)
_MAX_NAMED = 5


def follow(
    orbits: Orbits,
    latitude: float,
    longitude: float,
    budget: "Budget | None" = None,
    *,
    height_m: float = 0.0,
    start: str | datetime | np.datetime64 | None = None,
    minutes: float = 60.0,
    step_seconds: float = 10.0,
    min_elevation: float = 10.0,
    best: str = "nearest",
    progress: bool = False,
) -> Coverage:
    """Follow the best satellite over a site, step by step through a window of time.

    Args:
        orbits: the satellites, from `read_orbits`.
        latitude: the site's, in degrees north.
        longitude: the site's, in degrees east.
        budget: a `link.Budget`, to add the link's SNR at each step.
        height_m: the site's height over the WGS 84 ellipsoid, in metres.
        start: when the window starts; without a zone it is UTC. The default is the file's newest
            epoch, to the minute.
        minutes: the window's length. It includes its start and not its end.
        step_seconds: the time between steps.
        min_elevation: the lowest elevation at which a satellite is in view, in degrees.
        best: "nearest", whose link is the strongest, or "highest".
        progress: show a progress bar, if standard error is a terminal.

    Returns:
        A `Coverage`.

    Example:
        >>> from hstc_jax import files
        >>> seen = files.follow(files.read_orbits("samples/constellation.tle"), 40, 116, minutes=40)
        >>> print(seen.handovers, f"{seen.share_in_view:.0%}")
        5 100%
    """
    if not isinstance(orbits, Orbits):
        raise ValueError(f"orbits must be what read_orbits returns, not {type(orbits).__name__}")
    if best not in _BEST:
        raise unknown("best", str(best), _BEST)
    if budget is not None and not (hasattr(budget, "snr_db") and budget.shape == ()):
        raise ValueError("budget must be a link.Budget with one number in each field")
    given = zip(_SITE.items(), (latitude, longitude, height_m, min_elevation), strict=True)
    site = Site(*(check_number(name, x, domain) for (name, domain), x in given))
    window = Window.lasting(_start(start, orbits), minutes, step_seconds)

    sets, doubts = nearest_sets(orbits, window.start + (window.end - window.start) / 2)
    with progress_bar("Following", len(sets) * window.num_steps, wanted=progress) as show:
        satellites = [Satellite.over(window, elements) for elements in sets.values()]
        seen, failed = best_in_view(satellites, site, window, best, show)
    doubts += _doubts(sets, satellites, failed, window)
    warnings = [printable(f"{orbits.path}: {doubt}") for doubt in doubts]
    for warning in warnings:
        LOG.warning(f"warning: {warning}")

    columns = {
        "time": pd.DatetimeIndex(window.times(seen.step), tz=UTC),
        "satellite": np.array(list(sets), object)[seen.satellite],
        "elevation": seen.elevation,
        "range_km": seen.range_km,
    }
    if budget is not None:
        from hstc_jax._core.platform import in_float64  # geometry alone needs no JAX

        with in_float64():
            columns["relay_power_db"] = np.asarray(budget.snr_db(seen.range_km))
    changed = np.diff(seen.satellite, prepend=-1) != 0
    columns["handover"] = changed & (np.diff(seen.step, prepend=-2) == 1)
    seconds, warnings = window.step.total_seconds(), [*orbits._notices, *warnings]
    return Coverage(pd.DataFrame(columns), window.start, seconds, window.num_steps, warnings)


def _start(given: object, orbits: Orbits) -> datetime:
    if given is None:
        return newest_epoch(orbits).replace(second=0, microsecond=0)
    time = parsed_time("start", given)
    if time.tzinfo is None:
        LOG.warning(f"The start has no time zone, so it is taken as UTC: {time_text(in_utc(time))}")
    return in_utc(time)


def _doubts(
    sets: Mapping[str, ElementSet],
    satellites: Sequence[Satellite],
    failed: Collection[int],
    window: Window,
) -> Iterator[str]:
    lost, stale = [], {}
    for index, (name, elements) in enumerate(sets.items()):
        steps = satellites[index].steps
        named = f"{name!r} ({elements.place})"
        if len(steps) < window.num_steps or index in failed:
            lost.append(named + _when_lost(steps, window))
        age = max(elements.epoch - window.start, window.end - elements.epoch)
        if steps and age > _STALE:
            stale[named] = age
    if lost:
        more = f" and {len(lost) - _MAX_NAMED:,} more" * (len(lost) > _MAX_NAMED)
        named = ", ".join(lost[:_MAX_NAMED])
        yield f"left out as decayed, or as beyond what its elements can predict: {named}{more}"
    if stale:
        oldest = max(stale, key=stale.__getitem__)
        others = f", and over two weeks from that of {len(stale) - 1:,} more" * (len(stale) > 1)
        yield (
            f"the window reaches {stale[oldest].days:,} days from the epoch of {oldest}{others}; "
            "positions drift by kilometres a day, so use elements from nearer the date"
        )


def _when_lost(steps: range, window: Window) -> str:
    if not steps:
        return ""
    first, stop = (time_text(window.start + x * window.step) for x in (steps.start, steps.stop))
    ends = f" before {first}" * (steps.start > 0), f" from {stop}" * (steps.stop < window.num_steps)
    return " and".join(filter(None, ends)) or " at some steps"
