"""One small file for each way in which real tables differ from ours."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hstc_jax import files, sweep
from hstc_jax.cli import _long_tables
from tests.files.tables import CASES


@pytest.fixture
def schedule(hstc):
    def run(name, *flags):
        status, printed, remarks = hstc(
            "schedule", CASES / name, "--rate=1", "--format=json", *flags
        )
        return json.loads(printed) if status == 0 else None, remarks

    return run


def test_a_bare_snr_stays_linear_and_says_how_to_choose(schedule):
    answer, remarks = schedule("bare_snr.csv")
    assert answer["sum_rate"] == pytest.approx(math.log2(1 + 9.25))
    assert "read as linear. If it is in dB, add --column snr_db=SNR" in remarks
    answer, remarks = schedule("bare_snr.csv", "--column", "snr_db=SNR")
    assert (round(answer["sum_rate"], 4), remarks) == (4.0438, "")


@pytest.mark.parametrize("place", ["comment", "column", "row"])
def test_a_stated_unit_is_honoured(schedule, place):
    answer, _ = schedule(f"unit_in_{place}.csv")
    assert (len(answer["scheduled"]), round(answer["sum_rate"], 4)) == (2, 4.0438)


def test_a_total_is_named_with_the_flag_that_leaves_it_out(schedule):
    answer, remarks = schedule("total_row.csv")
    assert answer is None
    assert "row 5 ('Total')" in remarks
    assert "--where 'user!=Total'" in remarks
    answer, remarks = schedule("total_row.csv", "--where", "user!=Total")
    assert ([x["user"] for x in answer["scheduled"]], remarks) == (["north", "south", "east"], "")
    answer, remarks = schedule("total_row.csv", "--as-is")
    assert (answer["scheduled"][0]["user"], remarks[:8]) == ("Total", "warning:")


def test_the_upper_bound_on_weak_users_is_what_they_can_carry(hstc):
    command = ["schedule", CASES / "weak.csv", "--rate", 0.0001]
    assert "Sum rate 0.0018 bit/s/Hz; upper bound 0.0018" in hstc(*command)[1]
    bound = json.loads(hstc(*command, "--format=json")[1])["upper_bound"]
    assert bound == pytest.approx(math.log2(1 + 10**-3 + 10**-3.6), rel=1e-12)


def test_a_complex_channel_is_scheduled_by_its_squared_length(hstc):
    np.save("H.npy", [[[3j, 4], [1 + 1j, 1]]])
    printed = hstc("schedule", "H.npy", "--rate=1", "--column=channel=H", "--format=json")[1]
    assert [x["snr"] for x in json.loads(printed)["scheduled"]] == pytest.approx([25, 3])


def test_formulas_that_were_never_calculated_are_refused(schedule):
    answer, remarks = schedule("uncalculated.xlsx")
    assert answer is None
    assert "open the workbook in a spreadsheet program, recalculate it and save it" in remarks


def test_a_column_for_each_user(schedule):
    assert "Try --column 'snr_db=SNR_*'" in schedule("column_for_each_user.csv")[1]
    slots = schedule("column_for_each_user.csv", "--column", "snr_db=SNR_*")[0]["slots"]
    assert [round(slot["sum_rate"], 4) for slot in slots] == [4.5905, 4.5880, 2.7656]
    assert [user["user"] for user in slots[2]["scheduled"]] == ["SNR_02", "SNR_03"]


def test_carrier_to_noise_density(schedule):
    names = ["cn0_dbhz=C/N0 [dBHz]", "user=Terminal number", "slot=Epoch"]
    flags = [*(f"--column={name}" for name in names), "--where=Signal=A", "--bandwidth-hz=1000"]
    slots = schedule("carrier_to_noise_density.csv", *flags)[0]["slots"]
    snr = [[user["snr"] for user in slot["scheduled"]] for slot in slots]
    np.testing.assert_allclose(10 * np.log10(snr), [[18, 14], [17, 9]])


@pytest.mark.parametrize("flag", ["--column=SNR", "--where==A"])
def test_a_flag_that_is_no_pair_is_refused(schedule, flag):
    assert f"{flag.split('=')[0]} takes " in schedule("bare_snr.csv", flag)[1]


@pytest.mark.slow
def test_a_thin_lower_tail_is_told_by_the_fit_by_select_and_by_a_scenario(hstc, caplog):
    shutil.copy(CASES / "thin_lower_tail.csv", "gain.csv")
    _, printed, remarks = hstc("fit", "gain.csv", "--format", "csv")
    warning = "the fit expects 8.46 of 600 samples below -12.8 dB and there are 0"
    assert warning in remarks
    assert "none of the fading laws fits" in remarks
    assert "warning" not in printed

    Path("groups.csv").write_text("Node,RSSI\na,-90\nb,-100\n")
    select = ["select", "groups.csv", "--rate=0.1", "--count=1", "--noise-dbm=-110"]
    select += ["--column=group=Node", "--column=power_dbm=RSSI"]
    _, printed, remarks = hstc(*select, "--link=gain_fit", "--relay-power-db=20")
    assert warning in remarks
    assert "change in total outage, with 1 dB more" in printed
    assert "at the relay" in printed
    _, printed, _ = hstc(*select)
    assert f"Outage {-math.expm1(-(2**0.1 - 1) / 100):.6g}" in printed
    assert "relay" not in printed

    caplog.clear()
    Path("s.toml").write_text(
        'study = "outage"\ninclude = ["gain_fit/fit.toml"]\ngroup_mean_snr = [9]\n'
        "[parameters]\nrate = 0.1\nnum_scheduled = 1\nrelay_power = 9\n"
    )
    sweep.Scenario.from_file("s.toml")
    assert warning in caplog.text


def test_the_groups_warnings_travel_and_the_same_fit_without_them_is_not_another(hstc, caplog):
    Path("s.csv").write_text("user,snr_db\na,3\na,4\nMean,3.5\n")
    _, printed, remarks = hstc("fit", "s.csv", "--as-is", "--format", "csv")
    assert remarks.count("may sum up the others") == 1
    Path("s_fit/fit.csv").write_text(printed)
    assert hstc("fit", "s.csv", "--as-is")[0] == 0
    caplog.clear()
    assert files.read_groups("s_fit").names.tolist() == ["a", "Mean"]
    assert (caplog.text.count("row 4 ('Mean')"), caplog.text.count("too few samples")) == (1, 1)


def test_long_tables_have_the_text_that_pandas_and_json_give(capsys, monkeypatch):
    monkeypatch.setattr(_long_tables, "_ROWS_AT_ONCE", 700)
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=3000) * 10.0 ** rng.integers(-20, 20, 3000)
    numbers[:9] = [0, 1, 1e-4, 1e-5, 1e15, 1e16, 5e-324, 0.1 + 0.2, 123456789012345.0]
    names = rng.choice(["a", 'q"', "x,y", "北\n", "%s"], 3000)
    frame = pd.DataFrame({"x": numbers, "name": names, "n": range(3000), "proven": numbers > 0})
    expected = [json.dumps(row)[1:-1] for row in frame.to_dict("records")]
    assert _long_tables.json_members(frame) == expected
    frame = frame.assign(x=frame.x.mask(frame.n == 5), n=frame.n.astype("Int64").mask(frame.n == 5))
    with pytest.raises(ValueError, match="not finite"):
        _long_tables.json_members(frame)
    _long_tables.print_csv(frame)
    assert capsys.readouterr().out == frame.to_csv(index=False, lineterminator="\n")
