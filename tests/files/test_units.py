"""The unit of a column, from what the file and the flags say."""

import pytest

from hstc_jax import files
from tests.files.tables import decibels, workbook, written

BARE = "user,SNR\na,10\nb,100\n"
AS_DB, AS_LINEAR = [10, 100], [10, 20]
SAY_DB = [
    *("# SNR in dB", "SNR (dB)", "SNR, dB", "#snr [DB]", "# units: dB", "# Unit = dB", "# dB"),
    *("All values are in decibels.", "Uplink SNR per terminal, March 2026 [dB]", "Survey (dB)"),
    *("# RSSI in dBm, SNR in dB", "# SNR in dB; RSSI in dBm", "# SNR and loss in dB", "dB SNR"),
    *("# signal-to-noise ratio in dB at 868 MHz", "# SNR in dB (10 log10 of the linear SNR)"),
    *("# SNR: linear, converted to dB", "# SNR in dB, not linear", "# SNR in dB, linear array"),
    ",dB",
]
SAY_LINEAR = [
    *("# SNR is linear", "# SNR (linear, not dB)", "# linear SNR", "# units: linear"),
    *("# SNR converted from dB to linear", "# SNR not in dB but on a linear scale"),
]
SAY_NOTHING = [
    *("# SNR threshold 3 dB", "# SNR threshold in dB", "Antenna gain in dB", "# RSSI in dBm"),
    *("# transmit SNR (dB): 20", "# SNR log, cable loss in dB", "# exported from the DB"),
    *("# SNR = 10^(dB/10)", "# SNR with linear polarisation", "# feedback", "# units: dBm"),
    *("# SNR converted from dB", "# data from the influx DB", "# SNR export from survey.db"),
]


@pytest.mark.parametrize("line", SAY_DB + SAY_LINEAR + SAY_NOTHING)
def test_a_title_or_comment_counts_only_if_it_is_about_the_column(line, caplog):
    assert decibels(f"{line}\n{BARE}") == (AS_DB if line in SAY_DB else AS_LINEAR)
    assert ("states no unit" in caplog.text) == (line in SAY_NOTHING)
    if line in SAY_LINEAR:
        with pytest.raises(ValueError, match="contradicts itself"):
            decibels(f"{line}\n{BARE.replace('SNR', 'snr_db')}")
    else:
        assert decibels(f"{line}\n{BARE.replace('SNR', 'snr_db')}") == AS_DB


def formatted(sheet):
    sheet["B2"].number_format, sheet["B3"].number_format = '0.0" dB"', r"0\ \d\B"


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (BARE + "# SNR in dB\n", AS_DB),
        ("user,SNR\n\n[-],[dB]\na,10\nb,100\n", AS_DB),
        ("user,SNR\n#,(dB)\na,10\nb,100\n", AS_DB),
        ("user,SNR\n,[-]\na,10\nb,100\n", AS_LINEAR),
        ("user,SNR\na,10 dB\nb,100dB\n", AS_DB),
        ("Units,user,SNR\ndB,a,10\n DB ,b,100\n", AS_DB),
        ("user,RSSI,unit,SNR,unit\na,1,dBm,10,dB\nb,1,dBm,100,dB\n", AS_DB),
        ("user,SNR,loss,unit,snr_unit\na,10,1,dB,linear\nb,100,1,dB,linear\n", AS_LINEAR),
        ("user,SNR,loss,unit\na,10,1,dB\nb,100,1,dB\n", AS_LINEAR),
        ("user,snr_db,unit\na,10,7\nb,100,W\n", AS_DB),
        ("user,snr_db,level,unit\na,10,1,dBm\nb,100,1,dBm\n", AS_DB),
        (workbook([["user", "SNR"], ["a", 10], ["b", 100]], edit=formatted), AS_DB),
    ],
    ids=lambda value: repr(value)[:40] if isinstance(value, str) else "",
)
def test_a_unit_in_a_row_a_column_or_a_cell(data, expected):
    assert decibels(data) == expected


def test_a_title_is_not_taken_for_a_header_of_one_column():
    samples = files.read_samples(written("Gain in dB\n# 2026\ngain\n10\n20\n"))
    assert samples.values.tolist() == [10, 100]


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("C/N0 [dBHz]", {"bandwidth_hz": 1000}),
        ("Cn0DbHz", {"bandwidth_hz": 1000}),
        ("C/N0 (dB)", {"bandwidth_hz": 1000}),
        ("SNR (dB-Hz)", {"bandwidth_hz": 1000}),
        ("SNR\n,dBHz", {"bandwidth_hz": 1000}),
        ("S1C", {"bandwidth_hz": 1000, "columns": {"cn0_dbhz": "S1C"}}),
        ("rxRSSI", {"noise_dbm": 30}),
        ("power_dbm", {"noise_dbm": 30}),
        ("Level (dBm)", {"noise_dbm": 30, "columns": {"power_dbm": "level"}}),
    ],
)
def test_a_bandwidth_or_a_noise_floor_makes_an_snr(header, options):
    assert decibels(f"user,{header}\na,48\nb,-2.5\n", **options) == [18, -32.5]


def test_other_quantities_beside_an_snr_count_only_on_request():
    text = "user,snr_db,cn0_dbhz,RSSI\na,1,48,-100\n"
    assert decibels(text) == [1]
    assert decibels(text, bandwidth_hz=1) == [48]
    assert decibels(text, noise_dbm=-117) == [17]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("user,snr_db\n,linear\na,1\n", {}, "'snr_db' says dB, and row 2 says linear"),
        ("# SNR in dB\nuser,SNR (linear)\na,1\n", {}, "says linear, and the text in row 1 says dB"),
        ("user,SNR,unit\na,1,dB\nb,1,linear\n", {}, "and row 3 of 'unit' says linear"),
        ("user,SNR,unit\na,1,dB\nb,1,\n", {}, "row 3 of 'unit' says nothing"),
        ("user,SNR\na,1 dB\nb,1\n", {}, "row 2 says dB, and row 3 says no unit"),
        ("user,snr_db\na,1 dBm\n", {}, "row 2 says dBm"),
        ("user,SNR\n,dBm\na,1\n", {}, "is in dBm, so an SNR needs --noise-dbm"),
        ("user,SNR\n,dBW\na,1\n", {}, "convert it to dBm"),
        ("user,x (dB)\na,1\n", {"columns": {"snr": "x"}}, "says dB; give it as snr_db"),
        ("user,Cn0DbHz\na,1\n", {"columns": {"snr_db": "*hz"}}, "cn0_dbhz, with --bandwidth-hz"),
        ("user,x\na,1\n", {"columns": {"cn0_dbhz": "x"}}, "needs --bandwidth-hz"),
        ("user,RSSI (mW)\na,1\n", {"noise_dbm": 0}, "says mW"),
        (BARE, {"bandwidth_hz": 10}, "is for a column in dB-Hz, but 'SNR' is read as linear"),
        (BARE, {"bandwidth_hz": 0}, "must be a positive number"),
        (BARE, {"noise_dbm": float("nan")}, "from -300 to 300"),
        (BARE, {"noise_dbm": 1, "bandwidth_hz": 1}, "not both"),
    ],
)
def test_a_unit_in_doubt_is_refused(text, options, message):
    with pytest.raises(ValueError, match=message):
        decibels(text, **options)


def test_a_flag_settles_a_bare_column_and_overrules_a_sentence_aloud(caplog):
    assert decibels(BARE, columns={"snr_db": "snr"}) == AS_DB
    assert decibels(BARE, columns={"snr": "SNR"}) == AS_LINEAR
    assert caplog.text == ""
    assert decibels(f"# SNR in dB\n{BARE}", columns={"snr": "SNR"}) == AS_LINEAR
    assert "warning: in.csv: 'SNR' is given as snr, but the text in row 1 says dB" in caplog.text
