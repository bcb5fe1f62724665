import csv
import io
import json
import math
from pathlib import Path

import numpy as np
import pytest

from tests.oracles import schedules as oracle


def write(snr, names=None):
    rows = zip(names or [f"u{value}" for value in snr], snr, strict=True)
    Path("in.csv").write_text("user,snr_linear\n" + "".join(f"{n},{s}\n" for n, s in rows), "utf-8")


@pytest.mark.parametrize(
    ("snr", "scheduler", "expected"),
    [
        ([1.5, 30, 3, 24, 15], "gius", [30, 24, 3, 1.5]),
        ([1.5, 30, 3, 24, 15], "lbus", [30, 15, 3, 1.5]),
        ([17, 10, 9, 7, 5], "gius", [17, 10, 5]),
        ([17, 10, 9, 7, 5], "optimal", [17, 9, 7]),
    ],
)
def test_the_worked_examples(hstc, snr, scheduler, expected):
    write(snr)
    status, printed, remarks = hstc(
        "schedule", "in.csv", "--rate", 1, "--scheduler", scheduler, "--format", "json"
    )
    answer = json.loads(printed)
    assert (status, remarks) == (0, "")
    assert [user["user"] for user in answer["scheduled"]] == [f"u{value}" for value in expected]
    assert answer["sum_rate"] == pytest.approx(math.log2(1 + sum(expected)), rel=1e-14)
    assert sum(user["rate"] for user in answer["scheduled"]) == pytest.approx(answer["sum_rate"])
    assert answer["upper_bound"] == pytest.approx(math.log2(2 * max(snr)))


def test_a_narrow_link_limits_the_rates_and_a_weak_one_is_blamed(hstc):
    write([17, 10, 9, 7, 5])
    options = ["schedule", "in.csv", "--rate", 1, "--format", "json", "--relay-snr-db"]
    users = json.loads(hstc(*options, 10)[1])["scheduled"]
    shares = np.array([user["power_share"] for user in users])
    at_satellite = np.log2(1 + shares / (1 - shares.cumsum() + 0.1))
    np.testing.assert_allclose([user["rate"] for user in users], at_satellite)
    assert at_satellite.sum() == pytest.approx(math.log2(11))
    nobody = json.loads(hstc(*options, -3)[1])
    assert (nobody["scheduled"], nobody["sum_rate"]) == ([], 0)
    assert "the satellite link can carry only 0.586" in nobody["reason"]
    assert "the strongest user can carry only" in hstc("schedule", "in.csv", "--rate", 9)[1]


def test_names_stay_text(hstc):
    names = ["=1+1", "[red]x", "007", "a\x1b[2Jb", "NA"]
    write([300, 100, 30, 10, 3], names)
    printed = {
        form: hstc("schedule", "in.csv", "--rate", 1, "--format", form)[1]
        for form in ("table", "csv", "json")
    }
    assert [user["user"] for user in json.loads(printed["json"])["scheduled"]] == names
    assert [row["user"] for row in csv.DictReader(io.StringIO(printed["csv"]))] == [
        "'=1+1",
        *names[1:],
    ]
    assert "[red]x" in printed["table"]
    assert "\x1b" not in printed["table"]


@pytest.mark.slow
def test_a_shuffled_trace_with_very_unequal_slots(hstc):
    rng = np.random.default_rng(0)
    slots = {f"{n:03}": rng.exponential(5, rng.integers(1, 7)).tolist() for n in range(150)}
    slots["wide"] = [9.0, *[0.001] * 5000]
    rows = [
        f"{slot},u{i},{snr!r}\n" for slot, users in slots.items() for i, snr in enumerate(users)
    ]
    Path("in.csv").write_text("slot,user,snr\n" + "".join(rng.permutation(rows)))
    answer = json.loads(hstc("schedule", "in.csv", "--rate", 0.8, "--format", "json")[1])
    assert len(answer["slots"]) == len(slots)
    for slot in answer["slots"]:
        users = slots[slot["slot"]]
        found = tuple(users[int(user["user"][1:])] for user in slot["scheduled"])
        assert found == max(oracle.largest_feasible(users[:7], 0.8))
    table = list(
        csv.DictReader(io.StringIO(hstc("schedule", "in.csv", "--rate", 0.8, "--format", "csv")[1]))
    )
    assert len(table) == sum(max(len(slot["scheduled"]), 1) for slot in answer["slots"])
    assert "131 more slots" in hstc("schedule", "in.csv", "--rate", 0.8)[2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "slot,user,snr\n1,a,1\n2,a,1\n1,a ,2\n",
            [],
            "row 4, column 'user': 'a' is already in row 2",
        ),
        ("user,snr\na,1\n", ["--rate", "0"], "--rate must be positive"),
        ("user,snr\na,1\n", ["--relay-snr-db", "nan"], "--relay-snr-db must be between"),
    ],
)
def test_bad_input_gets_one_line(hstc, text, options, message):
    Path("in.csv").write_text(text)
    status, printed, remarks = hstc("schedule", "in.csv", "--rate", 1, *options)
    assert (status, printed, remarks.count("\n")) == (1, "", 1)
    assert message in remarks
