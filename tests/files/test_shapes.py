"""Tables with other names, other shapes, and rows that are not wanted."""

import shlex

import numpy as np
import pandas as pd
import pytest

from hstc_jax import channel, files
from hstc_jax.cli._flags import reading_options
from tests.files.tables import CASES, decibels, written

WIDE = "time,SNR_a,SNR_b,SNR_c\n7,4,,\n8,NaN,NA, \n9,2,6,\n"
BY_USER = {"columns": {"snr": "SNR_*"}}
LOG = "t,system,sv,snr_db,sf\n1,GPS,2,1,7\n1,GLO,2,2,7.0\n1,gps,02,3,8\n2,GPS,2,4,12\n"
NAMED = {"user": ["system", "sv"], "slot": "t"}


@pytest.mark.parametrize("seed", range(5))
def test_both_shapes_give_the_array_that_was_written(seed):
    rng = np.random.default_rng(seed)
    snr = rng.exponential(5, (30, 4)) * (rng.random((30, 4)) < 0.6)
    snr[[0, -1]], snr[7] = 1, 0
    frame = pd.DataFrame(snr).add_prefix("SNR_").replace(0, np.nan)
    wide = written(frame.to_csv(index=seed % 2, sep=",;\t"[seed % 3], decimal=".,"[seed == 1]))
    np.testing.assert_array_equal(files.read_slots(wide, **BY_USER).to_array(), snr)
    means = channel.fit_mean_snr(files.read_samples(wide, **BY_USER).to_array()).mean_snr
    np.testing.assert_allclose(means, frame.mean(), rtol=1e-5)
    long = written(frame.fillna(0).stack().rename("x").rename_axis(["t", "id"]).to_csv())
    slots = files.read_slots(long, columns={"snr": "x", "user": "id", "slot": "t"})
    np.testing.assert_array_equal(slots.to_array(), snr)


def test_a_column_for_each_user_serves_all_three_readers(caplog):
    slots = files.read_slots(
        written(WIDE), columns={"snr": "snr_*", "slot": "time", "rate": "time"}
    )
    assert slots.to_array().tolist() == [[4, 0, 0], [0, 0, 0], [2, 6, 0]]
    assert (slots.slot_names.tolist(), slots.rate[3:7].tolist()) == (["7", "8", "9"], [8, 8, 8, 9])
    samples = files.read_samples("in.csv", columns={"snr": "SNR_*", "slot": "time"})
    assert samples.to_array().tolist() == [[4, 2], [6, 0]]
    assert "with no samples, and so left out: 'SNR_c'" in caplog.text
    groups = files.read_groups("in.csv", columns={"mean_snr": "SNR_*"}, where={"time": 9})
    assert (groups.names.tolist(), groups.mean_snr.tolist()) == (["SNR_a", "SNR_b"], [2, 6])
    with pytest.raises(ValueError, match=r"one row of means, not 3.*hstc fit"):
        files.read_groups("in.csv", columns={"mean_snr": "SNR_*"})
    link = files.read_samples("in.csv", as_link=True, columns={"snr": "SNR_a"}, skip_blank=True)
    assert (link.group, link.to_array().tolist()) == (None, [4, 2])
    with pytest.raises(ValueError, match="a link's samples are one column"):
        files.read_samples("in.csv", as_link=True, **BY_USER)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [1, 2, 3, 4]),
        ({"where": {"system": "GPS"}}, [1, 3, 4]),
        ({"where": {"sf": 7}}, [1, 2]),
        ({"where": {"sv": "02"}}, [3]),
        ({"where": {"SF": [7, 12], "system": "GPS"}}, [1, 4]),
        ({"where": {"slot": 1}, "exclude": {"system": "GLO"}}, [1, 3]),
    ],
)
def test_rows_are_kept_by_their_values(options, expected):
    assert decibels(LOG, columns=NAMED, **options) == expected


def test_a_row_of_other_columns_units_is_no_slot_and_an_empty_slot_is_told(caplog):
    text = "time,RSSI,Snr 1,Snr 2\ns,dBm,,-\n1,-90,3,4\nEnd of log\n"
    assert files.read_slots(written(text), **BY_USER).to_array().tolist() == [[3, 4], [0, 0]]
    assert "every user is absent in 1 of 2 slots, starting with row 4" in caplog.text


def test_leaving_out_a_value_that_no_row_has_is_told(caplog):
    assert decibels(LOG, columns=NAMED, exclude={"sf": 9}) == [1, 2, 3, 4]
    assert "no row has '9' in the column 'sf'" in caplog.text


def test_several_columns_make_one_name():
    slots = files.read_slots(written(LOG), columns=NAMED)
    assert slots.user_names[slots.user].tolist() == ["GPS 2", "GLO 2", "gps 02", "GPS 2"]


def test_a_blank_is_an_error_unless_it_is_skipped_and_counted(caplog):
    text = "user,snr_db,note\nNA,1,\n,2,x\nb,n/a,x\nc,,x\nd,5,x\n"
    with pytest.raises(ValueError, match=r"row 3, column 'user'.*--skip-blank"):
        decibels(text)
    with pytest.raises(ValueError, match=r"row 4, column 'snr_db'.*--skip-blank"):
        decibels(text, exclude={"user": ""})
    assert decibels(text, skip_blank=True) == [1, 5]
    assert "skipped 3 of 5 rows for a blank, starting with row 3" in caplog.text
    with pytest.raises(ValueError, match=r"'high' is not a number$"):
        decibels(text + "e,high,x\n", skip_blank=True)


@pytest.mark.parametrize(
    "label",
    ["Total", "TOTAL:", "Grand total", "North total", "Average (dB)", "avg.", "Max", "Summe"],
)
def test_a_summary_row_is_refused_wherever_its_label_stands(label, caplog):
    for read, text, options in [
        (files.read_slots, f"user,snr_db\na,1\n{label},2\nb,3\n", {}),
        (files.read_slots, f"time,x,SNR_a,SNR_b\n1,,1,1\n,{label},2,2\n", BY_USER),
        (files.read_samples, f"time,gain_db\n1,1\n{label},2\n", {}),
    ]:
        with pytest.raises(ValueError, match=r"row 3 .* may sum up the others.*--as-is"):
            read(written(text), **options)
        confirmed = read(written(text), **options, as_is=True)
    assert caplog.text.count(f"row 3 ({label!r}) may sum up the others") == 3
    assert len(confirmed.warnings) == 1


def test_names_that_only_resemble_a_summary_pass_and_a_summary_column_does_not(caplog):
    decibels("kind,user,snr_db\nmean,Maxine,1\nmean,summit,2\nmean,Totalia,3\nmean,min 3,4\n")
    decibels("user,shadowing,snr_db\na,Heavy,1\nb,Average,2\n")
    assert caplog.text == ""
    with pytest.raises(ValueError, match="'SNR_avg' may sum up others"):
        files.read_slots(written("user,SNR_a,SNR_avg\nx,1,2\n"), **BY_USER)
    files.read_slots("in.csv", **BY_USER, as_is=True)
    assert "the column 'user' is not used" in caplog.text


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LOG, {"columns": {"user": "node"}}, "no column is 'node'. Row 1 has 't', 'system', "),
        (LOG, {"columns": {"rssi": "sv"}}, "OURS is one of user, slot, rate, snr_db, .*not 'rssi'"),
        (LOG, {"columns": {"user": "s*"}}, "cannot all be user"),
        (LOG, {"columns": {"user": "sv", "snr": "t", "snr_db": "sf"}}, "only one of the columns"),
        (LOG, {"columns": {"rate": "sf"}, "rates": False}, "--rate or --column rate, not both"),
        (LOG, {"columns": NAMED, "where": {"band": 1}}, "no column is 'band'"),
        (LOG, {"columns": NAMED, "where": {"sf": [7, 9]}}, "no row has '9' .* '7', '7.0', '8'"),
        (LOG, {"columns": NAMED, "where": {"sf": 12, "t": 1}}, "no row meets every --where"),
        (LOG, {"where": "sf=7"}, "where must be a dict"),
        (WIDE, {"columns": {"snr": "SNR_*", "user": "time"}}, "leave out --column user"),
        (WIDE + "9,1,1,1\n", {"columns": {"snr": "SNR_*", "slot": "time"}}, "already in row 4"),
        (WIDE + "10,1,x,1\n", BY_USER, "row 5, column 'SNR_b': 'x' is not a number"),
        (WIDE + "10,1,1,-1\n", BY_USER, "row 5, column 'SNR_c': -1 cannot be a linear value"),
        ("SNR_a,SNR_a\n1,2\n", BY_USER, "rename one"),
        ("user,snr_db\na,\n", {"skip_blank": True}, "leaves none"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(text, options, message):
    with pytest.raises(ValueError, match=message):
        decibels(text, **options)


def test_a_misspelt_option_is_not_ignored():
    with pytest.raises(TypeError, match="no option is called 'column'"):
        decibels(LOG, column=NAMED)


def refusal(read, text, **options):
    with pytest.raises(ValueError, match=r"in\.csv") as caught:
        read(written(text), **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ((CASES / "carrier_to_noise_density.csv").read_text(), [[18, 14], [17, 9]]),
        ("Log\nDevEUI,RSSI,loRaSNR\n01,-90,7\n02,-99,-3\n", [[7, -3]]),
        ("time on air,rx time,node id,rssi\n1,5,a,-90\n2,6,a,-95\n", [[10], [5]]),
        ("Timestamp,user,snr_db\n5,a,1\n5,b,2\n6,a,3\n6,b,4\n", [[1, 2], [3, 4]]),
        ("t,n1 SNR (dB),n2 SNR (dB),SNR max (dB)\n1,3,4,4\n", [[3, 4]]),
        ("Received at,node,lsnr\n5,a,1\n6,a,3\n", [[1], [3]]),
        ("sensor,SNR\na,-3\n", [[-3]]),
    ],
)
def test_the_flags_that_a_refusal_suggests_read_the_file(text, expected):
    words = shlex.split(refusal(files.read_slots, text).split("ry ")[-1].split(" (snr in")[0])
    given = {flag: [] for flag in ("--column", "--where", "--bandwidth-hz", "--noise-dbm")}
    for flag, value in zip(words[::2], words[1::2], strict=True):
        given[flag].append(value)
    bandwidth, noise = (1000 if given["--bandwidth-hz"] else None), (given["--noise-dbm"] or None)
    options = reading_options(given["--column"], given["--where"], bandwidth, noise and -100, False)
    snr = files.read_slots("in.csv", **options).to_array()
    np.testing.assert_allclose(10 * np.log10(snr), expected)


@pytest.mark.parametrize(
    "header", ["RSSI", "Eb/N0", "snr_margin", "SNR std", "mean_snr", "gain_db", "C/N0", "SNR (dBm)"]
)
def test_no_other_quantity_is_suggested_as_an_snr(header):
    message = refusal(files.read_slots, f"user,{header}\na,1\n")
    assert f"Row 1 has 'user', {header!r}" in message
    assert f"snr_db={header}" not in message
    assert f"snr={header}" not in message


def test_samples_are_not_suggested_as_means_nor_as_the_links_gain():
    assert "hstc fit" in (message := refusal(files.read_groups, "node,SNR\na,1\na,2\n"))
    assert "=SNR" not in message
    assert "=avg SNR" in refusal(files.read_groups, "node,avg SNR\na,1\n")
    assert "--as-link" in (message := refusal(files.read_samples, "time,SNR\n1,1\n"))
    assert "gain" not in message
