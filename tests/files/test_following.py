"""Satellites over a site, against PyEphem, which shares no code with SGP4's or Skyfield's."""

import tracemalloc
from datetime import datetime, timedelta, timezone

import ephem
import numpy as np
import pandas as pd
import pytest
from sgp4.api import Satrec

from hstc_jax import files, link
from hstc_jax.orbits import _sky as sky
from tests.files.orbit_files import CLEAN, RECORD, START, as_json, followed, read, three_lines

GEOSTATIONARY = {"tilt": 0.05, "node": 100, "anomaly": 95, "turns": 1.00273, "drag": " 00000-0"}
ELLIPTICAL = {"tilt": 63.4, "eccentricity": 0.72, "perigee": 270, "turns": 2.006}


def by_pyephem(text, latitude, longitude, times, height_m=0):
    """Elevations and ranges, each (satellites, times)."""
    site, lines, found = ephem.Observer(), text.splitlines(), []
    site.lat, site.lon = np.radians([latitude, longitude])
    site.elevation, site.pressure = height_m, 0  # no air, so no refraction
    for first in range(0, len(lines), 3):
        body = ephem.readtle(*lines[first : first + 3])
        for site.date in times.tz_localize(None).to_pydatetime():
            body.compute(site)
            found.append((np.degrees(body.alt), body.range / 1000))
    return np.reshape(found, (-1, len(times), 2)).transpose(2, 0, 1)


def test_the_reference_pass():
    steps = followed(CLEAN, height_m=50).steps.set_index("time")
    found = steps.loc[pd.to_datetime(["2026-03-01T00:06:20Z", "2026-03-01T00:09:20Z"])]
    np.testing.assert_allclose(found.elevation, [67.64, 20.90], atol=0.01)
    np.testing.assert_allclose(found.range_km, [645.65, 1358.1], atol=0.1)


@pytest.mark.parametrize("orbit", [{}, {"tilt": 97.6, "turns": 15.2}, GEOSTATIONARY])
@pytest.mark.parametrize("site", [(39.98, 116.35, 50), (-33.9, 151.2, 0), (-23.0, 112.0, 5000)])
def test_elevation_and_range_agree_with_pyephem(orbit, site):
    text, (latitude, longitude, height) = three_lines("A", 1, **orbit), site
    steps = followed(text, *site[:2], height_m=height, minutes=1440, step_seconds=60).steps
    times = pd.date_range(START, periods=1440, freq="60s")
    (elevation,), (reach,) = by_pyephem(text, latitude, longitude, times, height)
    seen = times.isin(steps.time)
    assert seen.sum() > 10
    assert (seen == (elevation > 10))[abs(elevation - 10) > 0.05].all()
    np.testing.assert_allclose(steps.elevation, elevation[seen], rtol=0, atol=0.05)
    np.testing.assert_allclose(steps.range_km, reach[seen], rtol=0, atol=0.5)


@pytest.mark.parametrize("best", ["nearest", "highest"])
def test_the_best_satellite_its_handovers_and_its_passes(best):
    anomalies = {0: 14.89, 330: 14.89, 310: 13.2, 290: 12.5, 120: 13.2}
    text = "".join(three_lines(f"S{x}", x + 1, anomaly=x, turns=n) for x, n in anomalies.items())
    coverage = followed(text, 40, 116, minutes=120, step_seconds=30, best=best)
    times = pd.date_range(START, periods=240, freq="30s")
    elevation, reach = by_pyephem(text, 40, 116, times)
    merit = np.where(elevation >= 10, -reach if best == "nearest" else elevation, -np.inf)
    names = np.where(merit.max(0) > -np.inf, np.array(read(text).names)[merit.argmax(0)], "")
    assert coverage.steps.satellite.tolist() == names[names != ""].tolist()

    stretches = np.split(np.arange(240), np.flatnonzero(names[1:] != names[:-1]) + 1)
    stretches = [x for x in stretches if names[x[0]]]
    expected = [
        (names[x[0]], times[x[0]], times[x[-1]], bool(x[0] and names[x[0] - 1])) for x in stretches
    ]
    passes = coverage.passes
    assert list(passes[["satellite", "start", "end", "handover"]].itertuples(False)) == expected
    assert 1 < coverage.handovers == sum(x[3] for x in expected) < len(passes) - 1
    assert coverage.share_in_view == (names != "").mean()


@pytest.mark.parametrize(("step", "lowest"), [(1, 0), (7, 10), (45, 60), (100, 0), (500, 25)])
def test_skipping_hidden_satellites_and_working_in_parts_change_nothing(step, lowest, monkeypatch):
    rng = np.random.default_rng(step)
    kinds = [{"turns": 16.2}, {"turns": 15, "tilt": 140}, {"turns": 13}, ELLIPTICAL, GEOSTATIONARY]
    text = "".join(
        three_lines(f"S{i}", i, **kinds[i % 5] | {"node": node, "anomaly": anomaly})
        for i, (node, anomaly) in enumerate(rng.uniform(0, 360, (30, 2)))
    )
    window = {"minutes": 25 * step, "step_seconds": step, "min_elevation": lowest}
    monkeypatch.setattr(sky, "_STEPS_AT_ONCE", 401)
    found = followed(text, **window).steps
    monkeypatch.setattr(sky, "_STEPS_AT_ONCE", 1500)
    monkeypatch.setattr(sky, "_might_be_in_view", lambda model, observer, at, *_: at)
    assert found.satellite.nunique() > 1
    pd.testing.assert_frame_equal(found, followed(text, **window).steps)


def test_memory_is_flat_in_the_windows_length_and_the_number_of_satellites():
    def peak(satellites, minutes):
        orbits = read("".join(three_lines(f"S{i}", i + 1) for i in range(satellites)))
        tracemalloc.start()
        assert files.follow(orbits, -89, 0, minutes=minutes, step_seconds=1).steps.empty
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert max(peak(1, 6000), peak(30, 600)) < 1.2 * peak(1, 600)


FALLING = three_lines(
    "FALLING", 2, turns=15.3, drag=" 40000-1", tilt=70, eccentricity=0.001, anomaly=200
)


def test_a_decayed_satellite_is_left_out_even_once_sgp4_raises_it_again():
    model = Satrec.twoline2rv(*FALLING.splitlines()[1:])
    errors = [model.sgp4_tsince(1440.0 * day)[0] for day in range(500)]
    risen = errors.index(0, errors.index(6))
    for days in (errors.index(6), risen, risen + 2):
        window = {"start": pd.Timestamp(START) + timedelta(days), "minutes": 1440}
        found = followed(CLEAN + FALLING, **window)
        pd.testing.assert_frame_equal(found.steps, followed(CLEAN, **window).steps)
        assert found.warnings[0].startswith("orbits: left out as decayed")
        assert found.warnings[0].endswith("'FALLING' (line 5)")


def test_a_satellite_that_decays_in_the_window_serves_until_then():
    model = Satrec.twoline2rv(*FALLING.splitlines()[1:])
    heights = [np.linalg.norm(model.sgp4_tsince(60.0 * x)[1]) - 6378 for x in range(24 * 30)]
    fallen = pd.Timestamp(START) + timedelta(hours=int(np.argmax(np.array(heights) < 50)))
    found = followed(FALLING, minutes=60 * 24 * 200, step_seconds=60, min_elevation=0)
    assert abs(pd.Timestamp(found.warnings[0].split(" from ")[-1]) - fallen) < timedelta(hours=3)
    assert fallen - timedelta(2) < found.steps.time.max() < fallen + timedelta(hours=3)
    assert found.steps.notna().all(axis=None)


@pytest.mark.parametrize(
    "changes", [{"DECAY_DATE": "2026-03-01"}, {"ECCENTRICITY": 0.3}, {"MEAN_MOTION": 17.5}]
)
def test_one_that_is_listed_as_decayed_or_dips_underground_is_left_out(changes):
    found = followed(as_json(RECORD | changes), minutes=1440)
    assert (found.steps.empty, found.passes.empty, found.handovers) == (True, True, 0)
    assert "left out as decayed" in found.warnings[0]


@pytest.mark.parametrize(("start", "days"), [("03-14", None), ("03-22", 21), ("02-01", 28)])
def test_a_date_weeks_from_the_epoch_gets_a_warning(start, days, caplog):
    warnings = followed(CLEAN, start=f"2026-{start}T00:00Z").warnings
    assert [f"{days} days from the epoch of 'DEMO'" in x for x in warnings] == [True] * bool(days)
    assert caplog.messages == [f"warning: {x}" for x in warnings]


@pytest.mark.parametrize(
    ("start", "has_no_zone"),
    [
        (None, False),
        ("2026-03-01T08:00:00+08:00", False),
        (datetime(2026, 2, 28, 19, tzinfo=timezone(timedelta(hours=-5))), False),
        ("2026-03-01", True),
        (datetime(2026, 3, 1), True),
        (np.datetime64("2026-03-01T00:00", "ns"), True),
    ],
)
def test_a_time_with_no_zone_is_utc_and_that_is_said(start, has_no_zone, caplog):
    pd.testing.assert_frame_equal(followed(CLEAN, start=start).steps, followed(CLEAN).steps)
    assert ("taken as UTC" in caplog.text) == has_no_zone


def test_a_window_holds_its_start_and_not_its_end():
    text = three_lines("A", 1, **GEOSTATIONARY)
    counts = [len(followed(text, minutes=0.1, step_seconds=x).steps) for x in (0.1, 4, 6, 7)]
    assert counts == [60, 2, 1, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latitude": 116}, "latitude must be from -90 to 90 degrees.*, but it is 116"),
        ({"latitude": "40N"}, "latitude must be a number"),
        ({"longitude": np.nan}, "longitude must be from -180 to 360"),
        ({"minutes": 1440 * 12, "step_seconds": 1}, "1,036,800 steps, and the limit is 1,000,000"),
        ({"minutes": 0}, "minutes must be positive"),
        ({"step_seconds": 0}, "step_seconds must be from 0.001"),
        ({"min_elevation": -5}, "min_elevation must be from 0 to 90"),
        ({"start": "03/01/2026"}, "start must be a time such as"),
        ({"start": "0226-03-01"}, "start must be in a year from 1957"),
        ({"best": "neerest"}, "did you mean 'nearest'"),
        ({"budget": 20}, r"budget must be a link\.Budget"),
        (
            {
                "budget": link.Budget(
                    frequency_ghz=2, eirp_dbw=[1, 2], g_over_t_db=1, bandwidth_mhz=1
                )
            },
            "one number in each field",
        ),
    ],
)
def test_a_bad_site_or_window_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        followed(CLEAN, **options)
