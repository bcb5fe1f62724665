"""A table that gives each user or group its own target."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest

from hstc_jax import files
from tests.oracles import outage as oracle

USERS = "slot,user,snr_lin,Rate (bit/s/Hz)\n1,a,30,0.25\n1,b,15,3\n1,c,0.5,0.5\n2,a,1,4\n"
GROUPS = "group,mean_snr,rate\na,10,0.05\nb,200,0.3\nc,50,0.1\nd,70,0.4\n"


def test_schedule_meets_each_users_own_target(hstc):
    Path("in.csv").write_text(USERS)
    status, printed, remarks = hstc("schedule", "in.csv", "--format", "csv")
    assert (status, remarks) == (0, "")
    *rows, nobody = csv.DictReader(io.StringIO(printed))
    assert [(x["user"], float(x["target_rate"])) for x in rows] == [
        ("a", 0.25),
        ("b", 3),
        ("c", 0.5),
    ]
    assert [float(x["sinr"]) for x in rows] == pytest.approx([30 / 16.5, 10, 0.5])
    assert nobody["reason"].startswith("nobody can be served")
    assert "target" in hstc("schedule", "in.csv")[1]

    # Our own output has the rate achieved beside the target, and is read by the target.
    Path("out.csv").write_text("".join(printed.splitlines(keepends=True)[:-1]))
    assert files.read_slots("out.csv").rate.tolist() == [0.25, 3, 0.5]


def test_a_rate_on_the_command_line_still_serves_all_and_says_so(hstc, caplog):
    Path("in.csv").write_text("user,snr,rate\na,3,fast\n")
    status, printed, _ = hstc("schedule", "in.csv", "--rate", 1)
    assert (status, "Sum rate 2.0000 bit/s/Hz; upper bound" in printed) == (0, True)
    assert "the column 'rate' is not used" in caplog.text


@pytest.mark.slow
def test_select_chooses_the_groups_and_their_order(hstc):
    Path("in.csv").write_text(GROUPS)
    answer = json.loads(hstc("select", "in.csv", "--count", 3, "--format", "json")[1])
    best = oracle.least_over_orders([10, 200, 50, 70], [0.05, 0.3, 0.1, 0.4], 3)
    assert answer["outage"] == pytest.approx(best, rel=1e-10)
    chosen = np.array([(x["mean_snr"], x["target_rate"]) for x in answer["groups"]])
    assert oracle.with_receiver(*chosen.T) == pytest.approx(best, rel=1e-10)
    rows = csv.DictReader(io.StringIO(hstc("select", "in.csv", "--count", 3, "--format", "csv")[1]))
    assert [float(row["target_rate"]) for row in rows] == chosen[:, 1].tolist()
    assert "target" in hstc("select", "in.csv", "--count", 3)[1]
    least = -np.expm1(-(2**0.3 - 1) / 200)
    assert f"the best alone has {least:.4g}" in hstc("select", "in.csv", "--max-outage", 1e-4)[1]


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("user,snr\na,3\n", ["schedule"], "give a rate (--rate), or a table with a column rate"),
        ("user,snr,rate\na,3,1\nb,2,0\n", ["schedule"], "row 3, column 'rate': 0 must be positive"),
        ("user,snr,rate\na,3,\n", ["schedule"], "row 2, column 'rate': the cell is empty"),
        (USERS, ["schedule", "--scheduler", "lbus"], "lbus needs one rate for all users"),
        (GROUPS, ["select", "--count", 1, "--exact"], "exact needs one rate for all groups"),
        (
            "group,user,mean_snr,rate\na,x,9,1\na,y,9,2\n",
            ["select", "--count", 1],
            "another rate in row 2",
        ),
    ],
)
def test_a_bad_rate_is_named(hstc, text, words, message):
    Path("in.csv").write_text(text)
    status, printed, remarks = hstc(words[0], "in.csv", *words[1:])
    assert (status != 0, printed, message in remarks) == (True, "", True)
