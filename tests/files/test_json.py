"""Tables as pandas writes them, and records within records, give what their CSV gives."""

import json

import numpy as np
import pandas as pd
import pytest

from hstc_jax import files
from tests.files.array_files import LONG, NAMES, SNR_DB
from tests.files.tables import CASES, written

ORIENTS = ["columns", "index", "split", "records", "table"]


def rows_in(text, **options):
    slots = files.read_slots(written(text), **options)
    with np.errstate(divide="ignore"):
        decibels = (10 * np.log10(slots.snr)).round(6)
    return [*zip(slots.slot_names[slots.slot], slots.user_names[slots.user], decibels, strict=True)]


def test_users_in_a_list_are_told_apart_by_their_names():
    samples = files.read_samples(CASES / "nested.json")
    assert samples.group_names.tolist() == ["b", "a"]
    assert (samples.to_array().tolist(), samples.warnings) == ([[1] * 4, [100] * 4], ())


@pytest.mark.parametrize("orient", ORIENTS)
@pytest.mark.parametrize(
    "frame", [LONG[LONG.snr_db > 5], LONG.sort_values("snr_db")], ids=["filtered", "sorted"]
)
def test_a_frame_whose_index_is_out_of_order(frame, orient):
    assert rows_in(frame.to_json(orient=orient)) == rows_in(frame.to_csv())


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
@pytest.mark.parametrize("levels", [["slot", "user"], ["user", "slot"]], ids=str)
def test_slots_and_users_in_the_index(levels, orient):
    frame = LONG.replace({"user": {"ann": "O'Neil, 2", "bob": "b (1)"}}).set_index(levels)
    assert rows_in(frame.to_json(orient=orient)) == rows_in(frame.to_csv())
    assert rows_in(frame.snr_db.to_json(orient="split")) == rows_in(frame.to_csv())


@pytest.mark.parametrize("orient", ["columns", "index", "split"])
def test_an_index_of_names_or_of_times(orient):
    one = LONG[:3].set_index("user")[["snr_db"]]
    assert rows_in(one.to_json(orient=orient)) == rows_in(one.to_csv())
    timed = LONG.assign(slot=pd.to_datetime(LONG.slot, unit="s")).set_index(["slot", "user"])
    slots = files.read_slots(written(timed.to_json(orient=orient, date_format="iso")))
    np.testing.assert_allclose(slots.to_array(), 10 ** (SNR_DB / 10))


@pytest.mark.parametrize("orient", ["columns", "index", "split"])
def test_an_index_of_numbers_is_neither_guessed_nor_a_user(orient):
    frame = LONG.assign(user=[7, 8, 9] * 40).set_index(["user", "slot"])
    with pytest.raises(ValueError, match=r"needs a column user\. It has 'index_1', 'index_2'"):
        rows_in(frame.to_json(orient=orient))
    flags = {"user": "index_1", "slot": "index_2"}
    assert rows_in(frame.to_json(orient=orient), columns=flags) == rows_in(frame.to_csv())
    wide = pd.DataFrame(SNR_DB, columns=NAMES)[::-2]
    slots = files.read_slots(written(wide.to_json(orient=orient)), columns={"snr_db": "*"})
    np.testing.assert_allclose(slots.to_array(), 10 ** (SNR_DB[::-2] / 10))


def heard(**decibels):
    return [{"user": user, "snr_db": x} for user, x in decibels.items()]


EXPECTED = [("1", "a", 9), ("1", "b", 3), ("3", "b", 5)]
BY_SLOT = [
    {"slot": 1, "rx": heard(a=9, b=3)},
    {"slot": 2, "rx": []},  # as many inner records as outer ones, though not one for each
    {"slot": 3, "rx": heard(b=5)},
]
NESTED = {
    "by slot": BY_SLOT,
    "wrapped": {"site": "roof", "log": BY_SLOT},
    "a lone record with no list": [BY_SLOT[0], {"slot": 3, "rx": heard(b=5)[0]}],
    "within an object": [{"slot": x["slot"], "radio": {"rx": x["rx"]}} for x in BY_SLOT],
    "another list beside": [x | {"tags": [{"k": 1}, {"k": 2}, 7]} for x in BY_SLOT],
    "by user": [
        {"user": "a", "log": [{"slot": 1, "snr_db": 9}]},
        {"user": "b", "log": [{"slot": 1, "snr_db": 3}, {"slot": 3, "snr_db": 5}]},
    ],
    "two deep": [
        {"slot": 1, "cells": [{"rx": heard(a=9)}, {"rx": heard(b=3)}]},
        {"slot": 3, "cells": [{"rx": None}, {"rx": heard(b=5)}]},
    ],
    "values outside the list": [
        {"slot": slot, "user": user, "snr_db": x, "gateways": [{"snr": 1, "rate": 5}] * x}
        for slot, user, x in EXPECTED
    ],
}


@pytest.mark.parametrize("form", NESTED)
def test_records_within_records(form):
    text = json.dumps(NESTED[form])
    assert [row for row in rows_in(text) if row[2] > -np.inf] == EXPECTED
    assert len(files.read_samples(written(text)).values) == 3


def test_one_of_two_lists_of_measurements_must_be_named():
    text = json.dumps([x | {"down": heard(c=1)} for x in BY_SLOT])
    with pytest.raises(ValueError, match=r"no variable is called snr_db.*'rx\.snr_db'"):
        rows_in(text)
    found = rows_in(text, columns={"user": "rx.user", "snr_db": "rx.snr_db"})
    assert found == [*EXPECTED[:2], ("2", "a", -np.inf), EXPECTED[2]]


@pytest.mark.parametrize(("name", "value"), [("snr_db", 10), ("snr", 10)])
def test_a_slot_in_which_nobody_was_heard_counts(name, value):
    heard = [[], [{"user": "a", name: value}], [], [], [{"user": "b", name: value}], []]
    text = json.dumps([{"slot": slot, "rate": 1, "rx": x} for slot, x in enumerate(heard)])
    slots = files.read_slots(written(text))
    assert slots.slot_names.tolist() == list("012345")
    assert slots.to_array().T.tolist() == [[0, 10, 0, 0, 0, 0], [0, 0, 0, 0, 10, 0]]


@pytest.mark.parametrize("outer", ["rate", "snr_db"])
def test_a_field_of_both_a_record_and_its_list_must_be_chosen(outer):
    inner = [{"user": x, "snr_db": 10, "rate": 0.5} for x in "ab"]
    path = written(json.dumps([{"slot": slot, outer: 2, "rx": inner} for slot in (1, 2)]))
    with pytest.raises(ValueError, match=f"both '{outer}' and 'rx.{outer}'; choose one"):
        files.read_slots(path)
    slots = files.read_slots(path, columns={outer: f"rx.{outer}"} | CHOSEN[outer])
    assert (slots.snr.tolist(), slots.rate.tolist()) == ([10] * 4, [0.5] * 4)


CHOSEN = {"rate": {}, "snr_db": {"user": "rx.user", "rate": "rx.rate"}}


def test_a_lone_index_that_repeats_is_the_slot():
    frame = pd.DataFrame({"slot": [1, 1, 2, 2], "user": list("abcd"), "snr_db": [20, 10, 15, 5]})
    assert rows_in(frame.set_index("slot").to_json(orient="split")) == rows_in(frame.to_csv())
    joined = pd.concat([frame[:2], frame[2:].reset_index(drop=True)]).drop(columns="slot")
    assert {slot for slot, *_ in rows_in(joined.to_json(orient="split"))} == {""}
