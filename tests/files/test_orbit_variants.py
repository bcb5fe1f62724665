"""Orbit files that differ harmlessly are read, and those of another theory are not."""

import json

import pandas as pd
import pytest

from hstc_jax import files
from tests.files.orbit_files import (
    CLEAN,
    FIRST,
    RECORD,
    SECOND,
    as_csv,
    as_json,
    followed,
    read,
    summed,
)
from tests.files.tables import CASES


@pytest.mark.parametrize(
    "kind", [4, 4.0, "04", "4,0", "4e0", " 4.00 ", "sgp4-xp", 1, 2, 2.0, 3, 6, "SP"]
)
def test_another_theory_is_refused_however_it_is_spelt(kind):
    for form in (as_csv, as_json):
        with pytest.raises(ValueError, match="which SGP4 would misplace"):
            read(form(RECORD | {"EPHEMERIS_TYPE": kind}))


def test_so_it_is_in_two_lines_and_in_a_file_from_pandas():
    for kind in "2346":
        with pytest.raises(ValueError, match="which SGP4 would misplace"):
            read(f"{summed(FIRST[:62] + kind + FIRST[63:])}\n{SECOND}")
    with pytest.raises(ValueError, match="line 2: these are SGP4-XP elements"):
        files.read_orbits(CASES / "xp_float.csv")


_WITH_COMMAS = {k: str(x).replace(".", ",") for k, x in RECORD.items()}
HARMLESS = {
    **{f"type {x!r}": as_json(RECORD | {"EPHEMERIS_TYPE": x}) for x in (0.0, "", None, "SGP4")},
    "decimal commas": as_csv(_WITH_COMMAS, delimiter=";"),
    "quoted decimal commas": as_csv(_WITH_COMMAS),
    "more columns": CLEAN.replace(SECOND, f"{SECOND}     0.00      1440.0        120.00"),
    "a remark": CLEAN.replace(FIRST, f"{FIRST} # from the catalogue"),
    "no checksums": CLEAN.replace(FIRST, FIRST[:-1]).replace(SECOND, SECOND[:-1]),
    "an unused deep field": as_json(RECORD)[:-2] + ', "X": ' + "[" * 600 + "]" * 600 + "}]",
}


@pytest.mark.parametrize("form", HARMLESS)
def test_a_harmless_variant_gives_the_same_steps(form):
    found = followed(HARMLESS[form])
    pd.testing.assert_frame_equal(found.steps, followed(CLEAN).steps, check_exact=True)
    assert ["no checksums" in x for x in found.warnings] == [True] * (form == "no checksums")


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("trailing_columns.tle", ""),
        ("decimal_comma_omm.csv", ""),
        ("no_checksum.tle", "have no checksums"),
        ("gbk_name.csv", "if its names look wrong, save it as UTF-8"),
    ],
)
def test_the_known_cases(name, warning, caplog):
    assert len(files.read_orbits(CASES / name).names) == 1
    assert (warning in caplog.text, bool(caplog.text)) == (True, bool(warning))


def test_one_line_without_its_checksum_may_have_lost_any_digit():
    with pytest.raises(ValueError, match="68 characters"):
        read(f"{FIRST}\n{SECOND[:55]}{SECOND[56:]}")


@pytest.mark.parametrize("depth", [600, 100_000])
def test_a_deeply_nested_field_is_named_with_its_file(depth):
    deep = json.dumps([RECORD | {"BSTAR": "@"}]).replace('"@"', '{"a":' * depth + "1" + "}" * depth)
    with pytest.raises(ValueError, match=r"^orbits: (record 1.*further fields|.*nested more than)"):
        read(deep)


def test_too_large_a_file_is_refused_before_it_is_read():
    with open("large.tle", "wb") as file:
        file.truncate(194_000_000)
    with pytest.raises(ValueError, match="an orbit file can hold 100 MB at most"):
        files.read_orbits("large.tle")
    with pytest.raises(ValueError, match="200,000 element sets at most"):
        read("\n2 " * 200_001)
