"""`hstc select` and `hstc pass` with a scenario's system."""

import io
import itertools
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from hstc_jax import channel, files
from hstc_jax.system import (
    AmplifyForward,
    BestPath,
    DecodeForward,
    Interference,
    Relay,
    System,
    Users,
)
from tests.cli.test_pass import BUDGET, SITE
from tests.files.orbit_files import CLEAN, START

MEANS = np.array([40.0, 900.0, 150.0, 12.0])
AMPLIFYING = 'relaying = "amplify"\nrelay_inr = 2\ntime_share = 0.5\n'
LINK = 'relay_power = 1000\nshadowing = "average"\n'


@pytest.fixture
def given(hstc):
    def write(parameters, above=""):
        Path("g.csv").write_text("group,mean_snr\n" + "".join(f"g{x:g},{x}\n" for x in MEANS))
        Path("s.toml").write_text(f"{above}[parameters]\n{parameters}")
        Path("demo.tle").write_text(CLEAN)
        return "g.csv", "--rate", 0.1, "--system", "s.toml"

    return write


def _amplifying(law, power):
    relay = Relay(interference=Interference(2.0))
    return System(Users(MEANS, 0.1), relay, AmplifyForward(law, power), time_share=0.5)


def _least(net, count):
    orders = list(itertools.permutations(range(len(MEANS)), count))
    outages = np.array([net.outage(x) for x in orders])
    return outages.min(0), np.array(orders)[outages.argmin(0)]


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_select_takes_as_many_groups_as_the_system_bears(hstc, given):
    options = given(AMPLIFYING + LINK + "rate = [1, 2]\n", 'study = "outage"\n')
    status, printed, remarks = hstc("select", *options, "--max-outage", 0.08, "--format", "json")
    answer, net = json.loads(printed), _amplifying(channel.AVERAGE, 1000)
    outage, order = _least(net, 2)
    assert outage < 0.08 < _least(net, 3)[0]
    assert (status, [x["mean_snr"] for x in answer["groups"]]) == (0, MEANS[order].tolist())
    assert answer["outage"] == pytest.approx(outage, rel=1e-9)
    each = [x["outage"] for x in answer["groups"]]
    np.testing.assert_allclose(each, net.user_outage(order)[order], 1e-9)
    stronger = net.replace(power=1000 * 10**0.1).outage(order)
    assert answer["change_for_1_db_at_relay"] == pytest.approx(float(stronger - outage), rel=1e-6)
    assert "only the system is used, and not rate" in remarks


@pytest.mark.slow
def test_an_estimate_is_printed_with_its_interval(hstc, given):
    options = given('decoding = "joint"\ntime_share = 0.1\n')
    status, printed, _ = hstc("select", *options, "--count", 3)
    low, high = map(float, printed.split("95% interval from ")[1].split()[:3:2])
    net = System(Users(MEANS[:3], 1.0), Relay(decoding="joint"))
    expected = net.simulate(jax.random.key(7), trials=2_000_000).outage.estimate
    assert status == 0
    assert 0.97 * low < expected < 1.03 * high < 1.15 * low


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_a_pass_moves_the_link_and_the_direct_link_together(hstc, given):
    options = given(AMPLIFYING)
    window = "--start", START, "--step-seconds", 100, "--no-figure", "--format", "csv"
    window += "--min-elevation", 20
    status, printed, _ = hstc(
        "pass", "demo.tle", *SITE, *BUDGET, *window, "--groups", *options, "--count", 2
    )
    rows = pd.read_csv(io.StringIO(printed))
    law = channel.ShadowedRician.from_elevation(rows.elevation.clip(20, 80))
    power = 10 ** (rows.relay_power_db.to_numpy() / 10)
    assert (status, len(rows) > 2) == (0, True)
    np.testing.assert_allclose(rows.outage, _least(_amplifying(law, power), 2)[0], 1e-6)

    def with_direct(power):
        direct = System(Users(np.multiply.outer(power / 50, np.ones(4)), 0.1))
        return BestPath(
            System(Users(MEANS, 0.1), link=AmplifyForward(channel.Nakagami(1), power)), direct
        )

    seen = files.follow(files.read_orbits("demo.tle"), 39.98, 116.35, start=START, step_seconds=200)
    seen.steps["relay_power_db"] = rows.relay_power_db.to_numpy()
    groups = files.read_groups("g.csv")
    found = files.select_along(seen, groups, system=with_direct(100.0), num_scheduled=1).steps
    np.testing.assert_allclose(found.outage, _least(with_direct(power), 1)[0], 1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_the_papers_system_along_a_pass_is_what_the_flags_give(given):
    given("")
    seen = files.follow(files.read_orbits("demo.tle"), 39.98, 116.35, start=START, step_seconds=5)
    seen.steps["relay_power_db"] = np.linspace(-15, 25, len(seen.steps))
    net, groups = System(Users(MEANS, 0.1), link=DecodeForward(None, 1)), files.read_groups("g.csv")
    ours, plain = (
        files.select_along(seen, groups, max_outage=0.05, **x).steps
        for x in ({"system": net}, {"rate": 0.1})
    )
    assert len(ours) > 64
    assert set(ours.num_scheduled) >= {0, 1, 2, 3}
    pd.testing.assert_frame_equal(ours, plain, rtol=1e-6)


@pytest.mark.parametrize(
    ("parameters", "more", "message"),
    [
        ("residual = [0, 0.1]", [], "s.toml: residual is an axis"),
        ("residal = 0.1", [], "did you mean 'residual'"),
        ("time_share = 2", [], "time_share must be above 0"),
        ('relaying = "amplify"', [], "relaying needs a link"),
        (LINK, ["--relay-power-db", 30], "give the satellite link in that file"),
    ],
)
def test_a_bad_system_is_named(hstc, given, parameters, more, message):
    status, printed, remarks = hstc("select", *given(parameters), "--count", 2, *more)
    assert (bool(status), printed) == (True, "")
    assert message in " ".join(remarks.split())
