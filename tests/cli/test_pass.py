"""`hstc pass`. The tests of `files` check its numbers further."""

import csv
import io
import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import constants

from hstc_jax import files
from tests.files.orbit_files import CLEAN, SAMPLES, START, three_lines

SITE = ["--latitude", 39.98, "--longitude", 116.35]
BUDGET = ["--frequency-ghz", 2, "--eirp-dbw", 20, "--g-over-t-db", 1.1, "--bandwidth-mhz", 1]
GROUPS = ["--groups", SAMPLES / "groups.csv", "--rate", 0.2]


@pytest.fixture
def follow(hstc):
    Path("demo.tle").write_text(CLEAN)
    return lambda *options: hstc("pass", "demo.tle", *SITE, *options)


def test_a_row_for_each_step_in_view_and_a_figure(follow):
    status, printed, remarks = follow(
        *BUDGET, "--start", START, "--losses-db", 3, "--format", "csv"
    )
    rows = pd.read_csv(io.StringIO(printed), index_col="time")
    assert list(rows) == ["satellite", "elevation", "range_km", "relay_power_db", "handover"]
    assert rows.elevation["2026-03-01T00:06:20Z"] == pytest.approx(67.64, abs=0.02)
    gain = (constants.c / 2e9 / (4e3 * np.pi * rows.range_km)) ** 2
    np.testing.assert_allclose(rows.relay_power_db, 18.1 + 10 * np.log10(gain / constants.k / 1e6))
    assert "Passes: 1. Handovers: 0." in remarks
    assert f"in view {len(rows) / 360:.1%} of the time" in remarks
    assert (status, Path("demo_pass.png").read_bytes()[:4]) == (0, b"\x89PNG")


@pytest.mark.parametrize("output", ["table", "csv", "json"])
def test_no_pass_is_an_answer(follow, output):
    options = ["--min-elevation", 89, "--max-outage", 0.1, "--format", output]
    figure = ["--figure", "none.pdf"] if output == "table" else ["--no-figure"]
    status, printed, remarks = follow(*BUDGET, *GROUPS, *options, *figure)
    assert status == 0
    if output == "json":
        answer = json.loads(printed)
        assert (answer["steps"], answer["passes"], answer["share_met"]) == ([], [], 0)
    else:
        assert "no pass" in printed + remarks
        assert output == "table" or printed.count("\n") == 1
    assert [x.name for x in Path().glob("*.p*")] == ["none.pdf"] * (output == "table")


def test_the_output_says_that_times_are_utc(follow):
    _, printed, remarks = follow(
        "--start", "2026-03-01 00:06", "--step-seconds", 0.5, "--no-figure"
    )
    assert "no time zone, so it is taken as UTC" in remarks
    assert "time (UTC)" in printed
    assert "2026-03-01T00:06:00.500000Z" in printed
    assert "more steps are not shown" in remarks


@pytest.mark.slow
def test_each_step_is_what_select_answers_and_names_stay_text(hstc):
    name = "=A[b]$_^$\x1b"
    Path("o.tle").write_text(three_lines(name, 1))
    Path("g.csv").write_text('group,mean_snr_db\n=x,40\n"y;z",25\nw,10\n')
    asked = ["--rate", 0.2, "--max-outage", 0.01, "--shadowing", "heavy"]
    command = ["pass", "o.tle", *SITE, *BUDGET, "--step-seconds", 100, "--groups", "g.csv", *asked]
    steps = json.loads(hstc(*command, "--format", "json")[1])["steps"]
    assert {len(step["groups"]) for step in steps} == {1, 2}
    for step in steps:
        power = ["--relay-power-db", step["relay_power_db"]]
        alone = json.loads(hstc("select", "g.csv", *asked, *power, "--format", "json")[1])
        assert step["groups"] == [row["group"] for row in alone["groups"]]
        assert (step["satellite"], step["outage"]) == (name, pytest.approx(alone["outage"]))

    rows = list(csv.DictReader(io.StringIO(hstc(*command, "--format", "csv", "--no-figure")[1])))
    assert {row["satellite"] for row in rows} == {f"'{name}"}
    assert {row["groups"] for row in rows} == {"'=x", '\'=x;"y;z"'}
    assert "=A[b]$_^$\\x1b" in hstc(*command, "--no-figure")[1]


@pytest.mark.slow
def test_the_fading_is_not_in_the_snr_and_rows_outside_its_fit_are_marked(follow):
    options = [*BUDGET, "--losses-db", 2, *GROUPS, "--count", 2, "--format", "csv", "--no-figure"]
    (_, fitted, said), (_, heavy, told) = follow(*options), follow(*options, "--shadowing", "heavy")
    fitted, heavy = (pd.read_csv(io.StringIO(x)) for x in (fitted, heavy))
    assert fitted.relay_power_db.equals(heavy.relay_power_db)
    assert fitted.outside_fit.equals(fitted.elevation < 20)
    assert f"nobody is served at {fitted.outside_fit.sum()} of the steps" in said
    assert (fitted.outage.isna().equals(fitted.outside_fit), heavy.outage.notna().all()) == (1, 1)
    assert "(a gain of -9.0 dB), so leave shadowing out of --losses-db" in told


def test_a_power_that_control_holds_takes_the_place_of_a_budget(follow):
    steps = json.loads(follow("--relay-power-db", 12, "--format", "json", "--no-figure")[1])[
        "steps"
    ]
    assert {step["relay_power_db"] for step in steps} == {12}


def test_no_line_of_the_figure_crosses_a_gap():
    orbits = files.read_orbits(SAMPLES / "constellation.tle", satellites="DEMO-A1")
    seen = files.follow(orbits, 40, 116, minutes=300)
    steps = seen.steps.assign(num_scheduled=2, meets_target=True)
    figure = files.Coverage(steps, seen.start, 10, seen.num_steps, [], 0.1).plot()
    assert len(seen.passes) > 1 < len(figure.axes)
    for panel in figure.axes:
        moves = np.diff(panel.lines[0].get_path().vertices, axis=0)
        assert moves[~np.isnan(moves[:, 1]), 0].max() * 86_400 == pytest.approx(10, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--latitude", 91], "latitude must be from -90 to 90"),
        (["--minutes", 1e6], "6,000,000 steps, and the limit is 1,000,000"),
        (BUDGET[:4], "the budget also needs --g-over-t-db, --bandwidth-mhz"),
        ([*BUDGET, "--frequency-ghz", 2e9], "--frequency-ghz must be"),
        ([*BUDGET, "--relay-power-db", 9], "give --relay-power-db or a budget"),
        ([*BUDGET, "--rate", 1], "--rate is for a table of groups"),
        ([*BUDGET, "--max-outage", 0], "--max-outage is for a table of groups"),
        ([*BUDGET, "--bandwidth-hz", 1e6], "--bandwidth-hz is for a table of groups"),
        ([*BUDGET, *GROUPS], "--groups needs --count, --max-outage or both"),
        ([*GROUPS, "--count", 2], "--groups needs a budget"),
        ([*BUDGET, *GROUPS, "--count", 7], "--count must be from 1 to the 6 groups"),
        ([*BUDGET, *GROUPS[:2], "--count", 2], "rate"),
        (["--shadowing", "heavy", "--elevation", 40], "give only one of --shadowing"),
        (["--figure", "demo.tle"], "--figure must end in"),
        (["--figure", "no/such.png"], "there is no folder no"),
        (["--satellite", "ISS"], "demo.tle: no satellite is 'ISS'"),
    ],
)
def test_a_bad_option_gets_one_line(follow, options, message):
    status, printed, remarks = follow(*options)
    assert (status, printed, remarks.count("\n")) == (1, "", 1)
    assert message in remarks


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_name_cannot_steer_a_terminal_through_csv(follow, monkeypatch, is_terminal):
    name = "A\x1b[2J\x9bB"
    Path("demo.tle").write_text(name + CLEAN[CLEAN.index("\n") :], "utf-8")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: is_terminal)
    printed = follow("--start", START, "--format", "csv", "--no-figure")[1]
    shown = r"A\x1b[2J\x9bB" if is_terminal else name
    assert set(pd.read_csv(io.StringIO(printed)).satellite) == {shown}


def test_a_terminal_gets_a_bar_with_the_time_left(follow, monkeypatch):
    assert "Following" not in follow("--no-figure")[2]
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert re.search(r"Following.*100%.*0:00:00", follow("--no-figure")[2])
