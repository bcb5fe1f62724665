"""Orbit files as people have them, and as they go wrong."""

import contextlib
import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sgp4.api import Satrec

from hstc_jax.orbits._sky import Satellite
from hstc_jax.orbits._times import Window
from tests.files.orbit_files import (
    CLEAN,
    FIRST,
    RECORD,
    SECOND,
    as_csv,
    as_json,
    edited,
    followed,
    read,
    three_lines,
)
from tests.files.tables import workbook

IN_ONE_FOLDER = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
DIGITS = st.integers(0, 99_999)
OMM_FORMS = {
    "plain": {},
    "numbers as text": {key: str(value) for key, value in RECORD.items()},
    "short numbers": {"ECCENTRICITY": ".0007", "BSTAR": ".1E-4"},
    "epoch with Z": {"EPOCH": "2026-03-01T00:00:00.000000Z"},
    "epoch without a fraction": {"EPOCH": "2026-03-01T00:00:00"},
    "epoch with Z alone": {"EPOCH": "2026-03-01T00:00:00Z"},
    "epoch in a zone": {"EPOCH": "2026-03-01 08:00:00.000000000+08:00"},
    "epoch by its day": {"EPOCH": "2026-060T00:00:00"},
    "empty OBJECT_ID": {"OBJECT_ID": ""},
    "null OBJECT_ID": {"OBJECT_ID": None},
    "extra columns": {"TLE_LINE1": FIRST, "REF_FRAME": "TEME", "DECAY_DATE": None, "X": "a,b"},
    "nine digits": {"NORAD_CAT_ID": 799_500_001},
}
FORMS = {
    "0 before the name": "0 " + CLEAN,
    "CRLF and padding": CLEAN.replace("\n", "   \r\n"),
    "non-breaking spaces": CLEAN.replace(" ", "\xa0"),
    "those in Windows-1252": CLEAN.replace(" ", "\xa0").encode("cp1252"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Alpha-5": edited("90001", "T0001"),
    "indented, with comments": "# mine\n\n" + CLEAN.replace("\n", "\n\n  "),
    "twice": CLEAN * 2,
    "signs": edited(" .00000000  00000-0  10000-4", "+.00000000 +00000+0 +10000-4"),
    **{f"CSV, {name}": as_csv(RECORD | x) for name, x in OMM_FORMS.items()},
    **{f"JSON, {name}": as_json(RECORD | x) for name, x in OMM_FORMS.items()},
    "CSV, quoted, with a mark": "\ufeff" + as_csv(RECORD, quoting=1, delimiter=";"),
    "CSV, joined": as_csv(RECORD) * 2,
    "JSON, one record": json.dumps(RECORD, indent=2),
    "JSON, lower case": as_json({key.lower(): x for key, x in RECORD.items()}),
    "a workbook": workbook([list(RECORD), list(RECORD.values())]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_rows_of_the_clean_file(form):
    clean, found = followed(CLEAN), followed(FORMS[form])
    assert len(clean.steps) > 40
    assert ["Windows-1252" in x for x in found.warnings] == [True] * ("1252" in form)
    pd.testing.assert_frame_equal(found.steps, clean.steps, check_exact=True)


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (f"{FIRST}\n{SECOND}", "90001"),
        (edited("90001", "T0001", f"{FIRST}\n{SECOND}"), "270001"),
        (edited("90001", "    5", f"{FIRST}\n{SECOND}"), "5"),
        (as_csv(RECORD | {"OBJECT_NAME": "", "NORAD_CAT_ID": 799_500_001}), "799500001"),
        (CLEAN.replace("DEMO", "1 WEB"), "1 WEB"),
    ],
)
def test_a_satellite_with_no_name_goes_by_its_number(data, name):
    expected = followed(CLEAN).steps.assign(satellite=name)
    pd.testing.assert_frame_equal(followed(data).steps, expected, check_dtype=False)


@IN_ONE_FOLDER
@given(
    st.fixed_dictionaries(
        {
            "tilt": st.floats(0, 180),
            **dict.fromkeys(("node", "perigee", "anomaly"), st.floats(0, 359.9)),
            "eccentricity": st.floats(0, 0.02),
            "turns": st.floats(0.9, 15),
            "drag": st.builds(
                "{}{:05}-{}".format, st.sampled_from(" +-"), DIGITS, st.integers(3, 9)
            ),
            "epoch": st.builds("{:02}{:012.8f}".format, st.integers(0, 99), st.floats(1, 365.9)),
        }
    )
)
def test_our_fields_give_the_orbit_that_sgp4s_own_reader_does(fields):
    text = three_lines("A", 1, **fields)
    ((elements,),) = read(text)._sets.values()
    ours = Satellite.over(Window(datetime(2026, 1, 1, tzinfo=UTC), timedelta(1), 1), elements).model
    theirs = Satrec.twoline2rv(*text.splitlines()[1:])
    time = theirs.jdsatepoch + 3, theirs.jdsatepochF
    np.testing.assert_allclose(ours.sgp4(*time)[1], theirs.sgp4(*time)[1], rtol=0, atol=1e-4)


@IN_ONE_FOLDER
@given(st.integers(5, len(CLEAN) - 2), st.sampled_from(["", "7", " ", "-", "x", "77", "\n"]))
def test_one_slip_of_the_hand_is_refused_or_changes_no_element(place, typed):
    def elements(text):
        return [(x.epoch, x.mean) for (x,) in read(text)._sets.values()]

    with contextlib.suppress(ValueError):
        assert elements(CLEAN[:place] + typed + CLEAN[place + 1 :]) == elements(CLEAN)


def without(key):
    return {name: x for name, x in RECORD.items() if name != key}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (f"DEMO\n{' '.join(FIRST.split())}\n{SECOND}", "line 2: .*spaces are collapsed"),
        (f"{FIRST}\n{' '.join(SECOND.split())}", "line 2: .*spaces are collapsed"),
        (CLEAN[:-20], "line 3: this line has 50 characters and needs 69: it is cut short"),
        (CLEAN.replace("53.0", "54.0"), "line 3: bad checksum: .* ends in 4 but adds up to 5"),
        (CLEAN.replace("0-4", "0\u20134"), "line 2: column 60 holds"),
        (edited("  53.0000 140", " 53.0000 140 "), "line 3: column 17 must be a space"),
        (edited(" 53.0000", "253.0000"), "line 3: INCLINATION must be from 0 to 180"),
        (edited("14.89000000", " 0.00000000"), "line 3: MEAN_MOTION must be between 0 and"),
        (edited("26060", "26460"), "line 2: the epoch must be"),
        (edited("-4 0 ", "-4 4 "), "line 2: these are SGP4-XP elements"),
        (edited("2 90001", "2 90002"), "line 3: this is satellite 90002, but the line above"),
        (edited("90001", "I0001"), "line 2: the catalogue number must be"),
        (f"{FIRST}\n{CLEAN}", "line 1: this set's second line is missing"),
        (f"{CLEAN}{SECOND}", "line 4: this is a set's second line"),
        (f"{CLEAN}OTHER\n", "line 4: 'OTHER' has no first line"),
        ("No GP data found", "line 1: 'No GP data found' is a server's answer"),
        (f"{CLEAN}No GP data found{CLEAN}", "line 4: 'No GP data found'"),
        ("<!DOCTYPE html>\n<html>", "line 1: this is a web page"),
        ("CCSDS_OMM_VERS = 2.0\nEPOCH = 2026-03-01T00:00:00", "line 1: .* KVN"),
        ("group,mean_snr_db\na,3\n", "line 1: 'group,mean_snr_db' begins no orbit"),
        *((empty, "this holds no orbit") for empty in ("", "[]", ",".join(RECORD))),
        (as_csv(RECORD, RECORD | {"MEAN_ANOMALY": "nan"}), "line 3: MEAN_ANOMALY must be a number"),
        (as_csv(RECORD | {"ECCENTRICITY": 7000}), "line 2: ECCENTRICITY must be from 0"),
        (as_csv(RECORD | {"EPOCH": "2026-03-01 00:00"}), "line 2: EPOCH needs .* seconds"),
        (as_csv(RECORD | {"EPOCH": "01/03/2026 00:00:00"}), "line 2: EPOCH must be a time"),
        (as_csv(RECORD | {"EPOCH": "2026-366T00:00:00"}), "line 2: EPOCH must be a time"),
        (as_csv(RECORD).replace("DEMO", "DE,MO"), "line 2: it has 18 cells, and the header 17"),
        (as_csv(without("BSTAR")), "line 2: this orbit has no BSTAR"),
        (as_csv(RECORD).replace("REV_AT_EPOCH", "INCLINATION"), "line 2: INCLINATION is given tw"),
        (as_json(RECORD, without("EPOCH")), "record 2: this orbit has no EPOCH"),
        (as_json(RECORD, RECORD | {"BSTAR": True}, indent=1), "record 2: BSTAR must be"),
        (as_json(RECORD | {"MEAN_ELEMENT_THEORY": "DSST"}), "record 1: MEAN_ELEMENT_TH"),
        (as_json(RECORD | {"TIME_SYSTEM": "TAI"}), "record 1: TIME_SYSTEM must be UTC"),
        (as_json(RECORD, 3), "record 2: each orbit must be an object"),
        (as_json(RECORD)[:-9], r"line 1, column \d+: this JSON is damaged or cut short"),
        ("[" * 100_000, "its fields are nested more than 20 deep"),
    ],
    ids=lambda value: value[:40],
)
def test_a_bad_file_is_named_with_its_line_and_the_cause(data, message):
    with pytest.raises(ValueError, match=f"^orbits: ({message})"):
        read(data)


def test_satellites_that_share_a_name_are_told_apart_and_can_be_picked():
    text = "".join(
        three_lines(*x) for x in [("DEB", 5), ("DEB", 6), ("SAT 1 [+]", 7), ("SAT 2", 8)]
    )
    assert read(text).names == ["DEB (5)", "DEB (6)", "SAT 1 [+]", "SAT 2"]
    assert read(text, satellites="sat*").names == ["SAT 1 [+]", "SAT 2"]
    assert read(text, satellites=["SAT 1 [+]", "00006"]).names == ["DEB (6)", "SAT 1 [+]"]
    with pytest.raises(ValueError, match=r"no satellite is 'SAT'; it has 'DEB \(5\)'"):
        read(text, satellites=["DEB", "SAT"])


def test_of_several_sets_for_a_satellite_the_nearest_is_used():
    old, new = (three_lines("DEMO", 90001, epoch=f"260{day}.00000000") for day in (50, 65))
    found = followed(old + CLEAN + new)
    pd.testing.assert_frame_equal(found.steps, followed(CLEAN).steps)
    assert ["several element sets for 'DEMO' (line 2 and line 5)" in x for x in found.warnings] == [
        True
    ]
    copied = followed(CLEAN + three_lines("COPY", 90001, anomaly=200))
    assert set(copied.steps.satellite) == {"DEMO", "COPY"}
    assert "'90001' has several names" in copied.warnings[0]
