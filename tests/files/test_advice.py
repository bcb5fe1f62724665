"""The flags that a message suggests give the right answer when they are followed."""

import io
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hstc_jax import files
from hstc_jax.cli._flags import reading_options
from tests.files.tables import CASES, written


def flags_in(message):
    found = re.search(r"(?:[Tt]ry|add) (--.*?)(?:$| \(|;| if |\. To )", message)[1]
    return shlex.split(found.replace(" HZ", " 1000").replace(" DBM", " -100"))


def options_of(flags):
    def values(flag):
        return [flags[place + 1] for place, word in enumerate(flags) if word == flag]

    numbers = (float(*values(x)) if x in flags else None for x in ("--bandwidth-hz", "--noise-dbm"))
    return reading_options(values("--column"), values("--where"), *numbers, "--skip-blank" in flags)


def advised(read, path, *flags):
    """What is read with the `flags`, and with those that its one refusal suggests."""
    with pytest.raises(ValueError, match=r"[Tt]ry --") as refusal:
        read(path, **options_of(flags))
    return read(path, **options_of([*flags, *flags_in(str(refusal.value))]))


def by_name(samples):
    rows = zip(samples.group_names, samples.to_array(), strict=True)
    return {name: (10 * np.log10(x[x > 0])).round(6).tolist() for name, x in rows}


@pytest.mark.slow
def test_two_systems_are_two_users_by_the_commands_own_advice(hstc):
    refusal = hstc("fit", CASES / "two_systems.csv")[2]
    status, printed, _ = hstc(
        "fit", CASES / "two_systems.csv", *flags_in(refusal), "--format", "csv"
    )
    fit = pd.read_csv(io.StringIO(printed))
    assert (status, fit.group.tolist()) == (0, ["GPS 2", "Galileo 2"])
    assert fit.mean_snr_db.round(2).tolist() == [16.29, -5.63]


def test_a_schedule_keeps_both_systems():
    slots = advised(files.read_slots, CASES / "two_systems.csv")
    assert slots.user_names.tolist() == ["GPS 2", "Galileo 2"]
    np.testing.assert_allclose(10 * np.log10(slots.to_array()[0]), [15.3, -10.1])


LATE = "".join(f"{t},GPS,2,9\n" for t in range(500)) + "500,GAL,2,3\n"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "time,Net,Node,snr_db\n0,A,7,9\n0,B,7,3\n1,A,7,8\n1,B,7,2\n",
            {"A 7": [9, 8], "B 7": [3, 2]},
        ),
        ("time,Gateway,Node,snr_db\n0,1,7,9\n0,2,7,3\n", {"1 7": [9], "2 7": [3]}),
        ("ConstellationType,Svid,snr_db\n1,2,9\n6,2,3\n", {"1 2": [9], "6 2": [3]}),
        ("time,GNSS,PRN,snr_db\n" + LATE, {"GPS 2": [9] * 500, "GAL 2": [3]}),
        # A channel that hops, or a state, parts nobody.
        ("time,Channel,Node,snr_db\n0,1,7,9\n1,2,7,3\n", {"7": [9, 3]}),
        ("date,State,Node,snr_db\nMon,ok,7,9\nMon,ok,7,8\nMon,bad,7,3\n", {"7": [9, 8, 3]}),
        ("Node,SNR (dB),RSSI\n7,,-91\n7,,-97\n", {"7": [9, 3]}),
        ("Node,SNR_rx,RSSI\n7,NaN,-91\n7,NaN,\n7,NaN,-97\n", {"7": [9, 3]}),
    ],
    ids=lambda x: str(x)[:24],
)
def test_advice_neither_merges_users_nor_leads_to_an_empty_column(text, expected):
    samples = advised(files.read_samples, written(text))
    assert (by_name(samples), samples.warnings) == (expected, ())


@pytest.mark.parametrize("user", ["user", "Node"])
def test_a_name_that_repeats_at_one_time_is_refused_with_the_flags_that_part_it(user):
    path = written(f"time,Net,{user},snr_db\n0,A,7,9\n0,B,7,3\n")
    flags = ["--column", "user=Node"] * (user == "Node")
    with pytest.raises(ValueError, match=r"that 'Net' tells apart.*--as-is") as refusal:
        files.read_samples(path, **options_of(flags))
    (warning,) = files.read_samples(path, **options_of(flags) | {"as_is": True}).warnings
    assert "that 'Net' tells apart" in warning
    parted = files.read_samples(path, **options_of([*flags, *flags_in(str(refusal.value))]))
    assert (list(by_name(parted).values()), parted.warnings) == ([[9], [3]], ())


@pytest.mark.parametrize("name", ["logger.txt", "logger_two_headers.txt"])
def test_a_log_with_several_kinds_of_record(name, caplog):
    for flags in ([], ["--column", "user=Svid"]):
        samples = advised(files.read_samples, CASES / name, *flags)
        assert by_name(samples) == {"2": [10.5, 11], "5": [5, 6]}
    slots = advised(files.read_slots, CASES / name)
    np.testing.assert_allclose(10 * np.log10(slots.to_array()), [[10.5, 5], [11, 6]])
    assert "only the rows that begin with 'Raw' are read" in caplog.text


def test_a_log_of_one_users_sinr():
    assert by_name(advised(files.read_samples, CASES / "sinr.csv")) == {"sinr": [13, 12.5]}
    slots = advised(files.read_slots, CASES / "sinr.csv")
    np.testing.assert_allclose(10 * np.log10(slots.to_array()), [[13], [12.5]])


@pytest.mark.parametrize(
    "text",
    [
        "time,UE,SINR_dB\n0,a,9\n1,a,3\n",
        "time,Node,avgDelay,CINR\n0,a,1,9\n1,a,1,3\n",
        "time,Terminal,Es/N0\n0,a,9\n1,a,3\n",
        "time,SINR,SNR_rx\n0,1,9\n1,1,3\n",
        "time,snr_db\n0,9\n1,3\n",
        "time,RSSI\n0,-91\n1,-97\n",
    ],
)
def test_other_names_for_an_snr_and_other_logs_of_one_user(text):
    slots = advised(files.read_slots, written(text))
    np.testing.assert_allclose(10 * np.log10(slots.to_array()), [[9], [3]])


def test_rows_that_may_name_their_users_are_not_advised_to_be_one_users():
    with pytest.raises(ValueError, match="Try --column snr_db=sinr --column user=NAME"):
        files.read_samples(written("time,who,sinr\n0,a,9\n1,b,3\n"))


def test_a_commented_header_is_no_kind_of_record():
    assert files.read_slots(written("# user,snr\nuser,3\nb,4\n")).snr.tolist() == [3, 4]


def test_packets_as_json_lines():
    slots = advised(files.read_slots, CASES / "packets.jsonl")
    assert (slots.user_names.tolist(), slots.snr.tolist()) == (["a", "b"], [9.5, 7.25])


@pytest.mark.parametrize(("name", "shift"), [("x", 0), ("rssi", -100), ("cn0", 30)])
def test_advice_on_a_matrix(name, shift):
    np.savez("in.npz", **{name: np.array([[9, -3], [8, 2], [7, 1]]) + shift, "fs": 1e6})
    assert by_name(advised(files.read_samples, "in.npz")) == {"1": [9, 8, 7], "2": [-3, 2, 1]}


def samples_of(*groups):
    rows = [f"u{k},{x}" for k, group in enumerate(groups) for x in group]
    return files.read_samples(written("\n".join(["user,snr", *rows])))


@pytest.mark.slow
def test_a_fit_that_was_not_checked_or_does_not_fit_says_so_and_select_repeats_it(hstc):
    assert hstc("fit", CASES / "steady_29.csv", "--out", "fit")[0] == 0
    remarks = hstc("select", "fit", "--rate", 0.5, "--count", 2)[2]
    assert "do not follow Rayleigh fading" in remarks
    assert "not fully checked" in remarks
    assert "not fully checked" in Path("fit/fit.toml").read_text()


@pytest.mark.slow
def test_one_steady_user_among_many_and_one_with_few_samples_are_named():
    rng = np.random.default_rng(0)
    many = list(rng.exponential(10, (40, 200)))
    assert files.fit(samples_of(*many)).warnings == []
    (steady,) = files.fit(samples_of(*many, rng.gamma(50, 1, 30))).warnings
    assert "those of 'u40' vary far less" in steady
    (few,) = files.fit(samples_of(*many, rng.exponential(10, 20))).warnings
    assert "1 of the 41 means, such as that of 'u40', have fewer than 30" in few


@pytest.mark.slow
def test_a_fit_that_an_earlier_release_stored_with_fewer_warnings_is_the_same_fit():
    fit = files.fit(samples_of([1, 2], [3, 9]))
    assert len(fit.warnings) == 2
    type(fit)(**vars(fit) | {"warnings": fit.warnings[1:]}).save("fit")
    fit.save("fit")
    assert "not fully checked" in Path("fit/fit.csv").read_text()
    with pytest.raises(ValueError, match="holds another fit"):
        files.fit(samples_of([1, 2], [3, 8])).save("fit")


@pytest.mark.slow
def test_no_table_command_lets_a_name_steer_a_terminal(hstc, monkeypatch):
    path = written("user,group,snr,mean_snr\nu\x1b[2J,g\x1b[2J,9,9\n")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    for words in (["schedule", "--rate", 1], ["fit"], ["select", "--rate", 1, "--count", 1]):
        status, printed, remarks = hstc(*words, path, "--format", "csv")
        assert (status, r"\x1b[2J" in printed, "\x1b" in printed + remarks) == (0, True, False)
