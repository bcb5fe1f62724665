import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hstc_jax import sweep
from tests.oracles import fading as fading_oracle
from tests.oracles import outage as oracle

GROUPS = "group,mean SNR (linear),users\nmid,50,m1\nweak,10,w1;w2;w3\nstrong,200,s1; s2\n"
SELECT = ["select", "in.csv", "--rate", 0.1]


@pytest.mark.slow
def test_the_worked_example_with_a_link_and_a_rotation(hstc):
    Path("in.csv").write_text(GROUPS)
    options = [*SELECT, "--count", 3, "--shadowing", "heavy", "--relay-power-db", 30]
    answer = json.loads(hstc(*options, "--format", "json")[1])

    def total(means, power, decoded=None):
        passed = fading_oracle.cdf_and_sf(0.063, 0.739, 8.97e-4, (2**0.3 - 1) / power)[1]
        return 1 - passed * (1 - oracle.outage(means, 0.1, decoded))

    means, step = np.array([200.0, 50, 10]), 10**0.1
    assert answer["first_hop_outage"] == pytest.approx(0.0439543737513, rel=1e-11)
    assert answer["relaxed_bound"] < answer["outage"] == pytest.approx(total(means, 1000))
    change = total(means, 1000 * step) - total(means, 1000)
    assert answer["change_for_1_db_at_relay"] == pytest.approx(change)
    for k, group in enumerate(answer["groups"]):
        change = total(means * step ** np.eye(3)[k], 1000) - total(means, 1000)
        assert group["outage"] == pytest.approx(total(means, 1000, k + 1))
        assert group["change_for_1_db"] == pytest.approx(change)
    assert [group["rotation"] for group in answer["groups"]] == [
        ["s1", "s2"],
        ["m1"],
        ["w1", "w2", "w3"],
    ]
    assert hstc(*options)[1].splitlines()[-1].split() == ["6", "s2", "m1", "w3"]
    assert len(hstc(*options, "--format", "csv")[1].splitlines()) == 7


@pytest.mark.slow
def test_an_outage_target_sets_the_count(hstc):
    Path("in.csv").write_text(GROUPS)
    answer = json.loads(hstc(*SELECT, "--max-outage", 0.02, "--format", "json")[1])
    assert answer["outage"] == pytest.approx(oracle.least_outage([200, 50, 10], 0.1, 2))
    status, printed, _ = hstc(*SELECT, "--max-outage", 1e-6)
    assert status == 0
    assert "the strongest alone has 0.0003588" in printed


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (GROUPS, [], "one of --count and --max-outage"),
        (GROUPS, ["--count", 4], "from 1 to the 3 groups"),
        (GROUPS, ["--count", 1, "--shadowing", "heavy"], "needs --relay-power-db"),
        (GROUPS, ["--count", 1, "--shadowing", "hevy"], "did you mean 'heavy'"),
        (GROUPS, ["--count", 1, "--elevation", 5], "20 to 80"),
        (GROUPS, ["--count", 1, "--elevation", 40, "--m", 2], "only one of"),
        (GROUPS, ["--count", 1, "--m", 2], "together"),
        (GROUPS.replace("w3", "s1"), ["--count", 1], "'s1' is already in row 3"),
        ("group,mean_snr\na,1\na,1\n", ["--count", 1], "row 3, column 'group'"),
        ("group,mean_snr\na,0\n", ["--count", 1], "mean_snr_db"),
        ("group,mean_snr,user\na,1,x\na,2,y\n", ["--count", 1], "another mean SNR in row 2"),
    ],
)
def test_bad_input_gets_one_line(hstc, text, options, message):
    Path("in.csv").write_text(text)
    status, printed, remarks = hstc(*SELECT, *options)
    assert (status, printed, remarks.count("\n")) == (1, "", 1)
    assert message in remarks


@pytest.mark.slow
def test_a_fit_feeds_select_and_scenarios_and_is_not_overwritten(hstc):
    means = {"=1+1": 200, "$\\x 北": 50, "007": 10}
    rng = np.random.default_rng(0)
    rows = [(name, snr) for name, mean in means.items() for snr in rng.exponential(mean, 500)]
    pd.DataFrame(rows, columns=["user", "snr"]).to_csv("s.csv", index=False)
    status, printed, remarks = hstc("fit", "s.csv", "--format", "json")
    fitted = json.loads(printed)["fit"]
    assert status == 0
    assert "warning" not in remarks
    for row in fitted:
        total = sum(snr for name, snr in rows if name == row["group"])
        interval = 10 * np.log10(total / stats.gamma.ppf([0.975, 0.025], 500))
        assert [row["low_db"], row["high_db"]] == pytest.approx(interval, abs=1e-4)

    answer = json.loads(
        hstc("select", "s_fit/fit.csv", "--rate", 0.1, "--count", 3, "--format", "json")[1]
    )
    assert [group["group"] for group in answer["groups"]] == list(means)
    text = 'study = "outage"\ninclude = ["s_fit/fit.toml"]\n'
    Path("s.toml").write_text(text + "[parameters]\nrate = 1\nnum_scheduled = 2\n")
    listed = sweep.Scenario.from_file("s.toml").group_mean_snr_db
    assert list(listed) == [row["mean_snr_db"] for row in fitted]

    drifting = np.exp(np.sin(np.arange(2000) / 50))
    pd.DataFrame({"user": "a", "snr": drifting}).to_csv("s.csv", index=False)
    assert "holds another fit" in hstc("fit", "s.csv")[2]
    remarks = hstc("fit", "s.csv", "--overwrite")[2]
    assert "do not follow Rayleigh" in remarks
    assert "correlated" in remarks


@pytest.mark.slow
def test_heavy_shadowing_gets_a_warning_and_a_usable_link(hstc):
    gain = fading_oracle.sample(np.random.default_rng(1), 0.063, 0.739, 8.97e-4, 2000)
    pd.DataFrame({"Gain (dB)": 10 * np.log10(gain)}).to_csv("link.csv", index=False)
    status, printed, remarks = hstc("fit", "link.csv", "--format", "json")
    assert status == 0
    assert "cannot pin down b0 or m or omega" in remarks
    assert json.loads(printed)["fit"][0]["m_high"] is None
    Path("in.csv").write_text(GROUPS)
    link = ["--link", "link_fit/fit.csv", "--relay-power-db", 30, "--format", "json"]
    answer = json.loads(hstc(*SELECT, "--count", 3, *link)[1])
    true = fading_oracle.cdf_and_sf(0.063, 0.739, 8.97e-4, (2**0.3 - 1) / 1000)[0]
    assert answer["second_hop_outage"] == pytest.approx(true, rel=0.15)
