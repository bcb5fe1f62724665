"""Programs and files from every release still work. Each folder here pins one."""

import functools
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hstc_jax import sweep
from tests.releases import surface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
PRIVATE_BASES_RENAMED = {"Law": "Distribution", "Fields": "Part"}  # no program could import them
REMOVED = ("csi.presort", "csi.Presorted")  # CHANGELOG.md has the upgrade step
NONE_IF_LEFT_OUT = {  # CHANGELOG.md has the upgrade step
    "system.System.__init__": "time_share",
    "system.Relay.__init__": "antenna_correlation",
    "system.DecodeForward.__init__": "distortion",
    "system.AmplifyForward.__init__": "distortion",
}


def pinned(release, part):
    return json.loads((release / f"{part}.json").read_text())


def pins_of(part, name):
    """What each release that had this `name` gave for it."""
    pins = [pinned(release, part)[name] for release in RELEASES if name in pinned(release, part)]
    assert pins
    return pins


def takes_the_same_calls(old, new):
    """Old arguments keep their names, places and defaults, and new ones can be left out."""
    old_places, new_places = (
        [name for name, kind, _ in arguments if kind.startswith("POSITIONAL")]
        for arguments in (old, new)
    )
    now = {name: (kind, default) for name, kind, default in new}
    kept = all(
        name in now and now[name][0] in (kind, "POSITIONAL_OR_KEYWORD") for name, kind, _ in old
    ) and all(default in (None, now[name][1]) for name, _, default in old)
    added = now.keys() - {name for name, _, _ in old}
    optional = all(now[name][1] is not None or "VAR" in now[name][0] for name in added)
    return kept and optional and new_places[: len(old_places)] == old_places


def still_works(old, new):
    if not isinstance(old, list) or not isinstance(new, list):
        return old == new
    if old and isinstance(old[0], str):  # a class's bases
        return {PRIVATE_BASES_RENAMED.get(name, name) for name in old} <= set(new)
    return takes_the_same_calls(old, new)


@each_release
def test_the_check_sees_each_break(release):
    old = pinned(release, "names")["csi.gius"]
    snr, rate, relay_snr, count = old[:4]
    assert still_works(old, [*old, ["weights", "KEYWORD_ONLY", "None"]])
    for new in (
        [rate, snr, relay_snr, count],
        [snr, rate, count],
        [snr, rate, [*relay_snr[:2], "1e9"], count],
        [snr, ["rate", "KEYWORD_ONLY", None], relay_snr, count],
        [*old, ["weights", "KEYWORD_ONLY", None]],
        "gone",
    ):
        assert not still_works(old, new)


@each_release
def test_every_name_argument_and_default_stands(release):
    now = surface.python_names()
    old = {name: x for name, x in pinned(release, "names").items() if not name.startswith(REMOVED)}
    for name in old.keys() & NONE_IF_LEFT_OUT:
        old[name] = [[*x[:2], "None"] if x[0] == NONE_IF_LEFT_OUT[name] else x for x in old[name]]
    assert [name for name, was in old.items() if not still_works(was, now.get(name, "gone"))] == []


@each_release
def test_every_flag_and_its_default_stands(release):
    old, now = pinned(release, "flags"), surface.flags()
    assert now.keys() >= old.keys()
    kept = {name: default for name, default in old.items() if default != "required"}
    assert {name: now[name] for name in kept} == kept
    commands = {name.split(" ")[0] for name in old}
    added = [name for name in now.keys() - old.keys() if name.split(" ")[0] in commands]
    assert [name for name in added if now[name] == "required"] == []


def assert_output_stands(old, new, tolerance):
    assert set(old["keys"]) <= set(new["keys"])
    assert [name for name in new["columns"] if name in old["columns"]] == list(old["columns"])
    for name, cells in old["columns"].items():
        try:
            was, now = ([float(c or "nan") for c in x] for x in (cells, new["columns"][name]))
        except ValueError:
            assert new["columns"][name] == cells
        else:
            np.testing.assert_allclose(now, was, rtol=tolerance, err_msg=name)


def output_of(hstc, *words):
    status, printed, remarks = hstc(*words)
    assert status == 0, remarks
    return printed


@pytest.mark.slow
@pytest.mark.parametrize("name", surface.COMMANDS)
def test_a_command_prints_the_same_columns(name, hstc):
    printed = functools.cache(functools.partial(output_of, hstc))  # only select reads a release
    # The link's intervals end within 0.02 standard deviations of their level.
    tolerance = 0.02 if name == "fit link" else 1e-4
    releases = [release for release in RELEASES if name in pinned(release, "commands")]
    assert releases
    for release in releases:
        was = pinned(release, "commands")[name]
        if name == "trace":
            was["columns"]["upper_bound"] = within_the_sum_capacity(was["columns"])
        assert_output_stands(was, surface.printed(name, printed, release), tolerance)


def within_the_sum_capacity(columns):
    """These releases printed Theorem 1's bound even where all the users could not carry it."""
    trace = pd.read_csv(surface.SAMPLES / "trace.csv", dtype={"slot": str})
    total = (10 ** (trace.snr_db / 10)).groupby(trace.slot).sum()[columns["slot"]]
    return np.minimum(np.array(columns["upper_bound"], float), np.log2(1 + total)).astype(str)


@pytest.mark.slow
@pytest.mark.parametrize("name", surface.SCENARIOS)
def test_a_sweep_stores_the_same_columns_and_agrees_within_its_noise(name):
    now = surface.swept(name)
    for was in pins_of("sweeps", name):
        assert set(was["keys"]) <= set(now["keys"])
        assert [x for x in now["columns"] if x in was["columns"]] == list(was["columns"])
        old, new = (pd.DataFrame(x["columns"]).replace("", "nan") for x in (was, now))
        point = list(old.columns[: old.columns.get_loc("trials") + 1])
        assert old[point].equals(new[point])
        for metric in (x for x in old if f"{x}_stderr" in old):
            means, errors = (
                [x[y].astype(float) for x in (old, new)] for y in (metric, f"{metric}_stderr")
            )
            assert means[0].isna().equals(means[1].isna()), metric
            allowed = 4 * np.hypot(*errors) + 1e-4 * means[0].abs()
            assert not ((means[0] - means[1]).abs() > allowed).any(), metric


@each_release
def test_stored_fits_open_in_a_scenario(release, tmp_path):
    folder = shutil.copytree(release, tmp_path / "fits")
    (folder / "s.toml").write_text(
        'study = "outage"\ninclude = ["groups/fit.toml", "link/fit.toml"]\n'
        "[parameters]\nrate = 0.1\nnum_scheduled = 2\nrelay_power = 9\n"
    )
    scenario, fits = sweep.Scenario.from_file(folder / "s.toml"), pinned(release, "commands")
    assert set(scenario.group_mean_snr_db) == set(
        map(float, fits["fit groups"]["columns"]["mean_snr_db"])
    )
    assert scenario.parameters["m"] == float(fits["fit link"]["columns"]["m"][0])
