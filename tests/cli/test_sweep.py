from pathlib import Path

import pytest

from hstc_jax import sweep

SCENARIO = 'schedulers = ["tdma"]\n[parameters]\nnum_users = 3\nrate = [1, 2]\nmean_snr = 20\n'


@pytest.mark.slow
def test_the_example_runs_with_no_file_and_is_what_init_writes(hstc):
    status, printed, _ = hstc("sweep", "--out", "first", "--trials", 20, "--block-size", 10)
    assert status == 0
    assert "optimal" in printed
    assert max(map(len, printed.splitlines())) <= 80
    assert hstc("init", "mine.toml")[0] == 0
    assert hstc("sweep", "mine.toml", "--out", "second", "--trials", 20, "--block-size", 10)[0] == 0
    assert Path("first/results.csv").read_bytes() == Path("second/results.csv").read_bytes()
    status, _, remarks = hstc("init", "mine.toml")
    assert (status, remarks) == (1, "error: mine.toml exists already; name another file\n")


def test_init_for_the_outage_study(hstc):
    assert hstc("init", "--study", "outage")[0] == 0
    assert sweep.Scenario.from_file("scenario.toml").study == "outage"


def test_precision_and_drawing_again(hstc):
    Path("s.toml").write_text(SCENARIO)
    assert hstc("sweep", "s.toml", "--precision", "float64", "--trials", "1e3")[0] == 0
    assert sweep.load("results").trials.max() == 1000
    assert sweep.load("results").attrs["dtype"] == "float64"
    figure = Path("results/results.png").read_bytes()
    Path("results/results.png").unlink()
    assert hstc("plot", "results")[0] == 0
    assert Path("results/results.png").read_bytes() == figure


def test_resuming_is_announced_and_plot_points_the_way(hstc):
    Path("s.toml").write_text(SCENARIO)
    assert "Resumed" not in hstc("sweep", "s.toml")[2]
    assert "Resumed from results/checkpoint.npz, at 5,000 of 5,000" in hstc("sweep", "s.toml")[2]
    status, _, remarks = hstc("plot", "results/results.csv")
    assert (status, "give its folder, results," in remarks) == (1, True)
    Path("results/results.nc").unlink()
    for path in ("results", "results/checkpoint.npz"):
        status, _, remarks = hstc("plot", path)
        assert (status, "run the same sweep again" in remarks) == (1, True)


def test_short_help(hstc):
    assert "sweep" in hstc("-h")[1]
    assert "--code" in hstc("sweep", "-h")[1]


def test_a_required_argument_is_enforced(hstc):
    status, _, remarks = hstc("schedule", "--rate", 1)
    assert (status, "Missing argument" in remarks) == (2, True)


def test_devices_says_how_to_get_a_gpu(hstc):
    status, printed, _ = hstc("devices")
    assert status == 0
    assert "jax[cuda13]" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sweep", "missing.toml"], "missing.toml: No such file"),
        (["sweep", "broken.toml"], "not valid TOML"),
        (["sweep", "s.toml", "--trials", "0"], "trials must be"),
        (["sweep", "s.toml", "--precision", "half"], "precision"),
        (["sweep", "s.toml", "--block-size", "0"], "block_size must be 1 or more"),
        (["sweep", "s.toml", "--out", "s.toml"], "cannot use s.toml"),
        (["sweep", "s.toml", "--process-id", "0"], "need --distributed"),
        (["sweep", "s.toml", "--distributed", "--process-id", "0"], "together"),
        (["sweep", "s.toml", "--trials", "2.5"], "whole number"),
        (["sweep", "baseline.toml"], "unknown baseline 'lbus'"),
        (["plot", "s.toml"], "not a sweep's result"),
        (["init", "--study", "outgae"], "did you mean 'outage'"),
    ],
)
def test_bad_input_gets_one_line(hstc, arguments, message):
    Path("s.toml").write_text(SCENARIO)
    Path("baseline.toml").write_text('baseline = "lbus"\n' + SCENARIO)
    Path("broken.toml").write_text("rate = = 1")
    status, printed, remarks = hstc(*arguments)
    assert (status, printed, remarks.count("\n")) == (1, "", 1)
    assert message in remarks


@pytest.mark.parametrize(
    ("scheduler", "simulated"), [("exhaustive", True), ("relaxed_bound", False)]
)
@pytest.mark.slow
def test_an_outage_summary_shows_the_simulation_where_there_is_one(hstc, scheduler, simulated):
    keys = f'study = "outage"\nschedulers = ["{scheduler}"]\ngroup_mean_snr = [200, 50, 10]\n'
    Path("s.toml").write_text(keys + "[parameters]\nrate = 0.1\nnum_scheduled = 3\n")
    status, printed, _ = hstc("sweep", "s.toml")
    assert status == 0
    assert ("Simulated outage" in printed, "4.395e-02" in printed) == (simulated, simulated)
