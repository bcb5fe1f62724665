"""A run that an earlier revision stored opens whole, and takes no more trials."""

import io
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

from hstc_jax import csi, sweep
from hstc_jax.sweep import Scenario, SweepError
from hstc_jax.sweep._study import REVISION
from hstc_jax.sweep.store import _folder

HERE = Path(__file__).parent
RUNS = {x.name: x for x in [*HERE.glob("stored/*"), *HERE.parent.glob("releases/*/own_scheduler")]}
REFUSAL = "drew other random numbers, so it takes no more trials.*--overwrite"


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """Gives a stored run's folder, its scenario, and a function that sweeps in that folder."""
    monkeypatch.setattr(_folder, "save_figures", lambda *_: None)

    def copied(name):
        folder = shutil.copytree(RUNS[name], tmp_path / name)
        code = next(folder.glob("code.txt"), None)
        own = {"mine": csi.gius} if name == "own_scheduler" else None

        def run(scenario, **options):
            return sweep.run(
                scenario, out=folder, schedulers=own, devices=jax.devices()[:1], **options
            )

        return folder, Scenario.from_file(folder / "scenario.toml", code=code), run

    return copied


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


@pytest.mark.parametrize("name", sorted(RUNS))
def test_it_opens_whole_from_its_results_and_from_its_checkpoint(copy, caplog, name):
    folder, scenario, run = copy(name)
    stored, before = sweep.load(folder), contents(folder)
    assert sweep.plot(stored).axes
    assert sweep.summary(stored)
    xr.testing.assert_identical(run(scenario), stored)
    assert "takes no more trials" in caplog.text
    assert contents(folder) == before

    (folder / "results.nc").unlink()
    rebuilt = run(scenario)
    xr.testing.assert_identical(sweep.load(folder), rebuilt)
    # That run estimated an outage which is now counted, and a count has other limits.
    limits = ("_low", "_high", "_undersampled") if name == "format3_simulated" else ()
    kept = [x for x in stored if not x.endswith(limits)]
    xr.testing.assert_allclose(rebuilt[kept], stored[kept], rtol=1e-12, atol=0)
    assert rebuilt.attrs["revision"] == (1 if name == "format3_amplifier" else 0)
    assert contents(folder)["checkpoint.npz"] == before["checkpoint.npz"]


def test_nothing_is_added_to_it_until_it_is_overwritten(copy):
    folder, scenario, run = copy("format1_sum_rate")
    before = contents(folder)
    for more in (
        {"trials": 251},
        {"parameters": scenario.parameters | {"mean_snr_db": [13, 7]}},
        {"schedulers": [*scenario.schedulers, "opportunistic"]},
        {"baseline": "tdma"},
        {"histograms": {"sum_rate": {"start": 0, "stop": 9}}},
    ):
        with pytest.raises(SweepError, match=REFUSAL):
            run(scenario.replace(**more), accept_changed_code=True)
    assert contents(folder) == before

    (folder / "checkpoint.npz").unlink()
    with pytest.raises(SweepError, match=REFUSAL):
        run(scenario)
    assert contents(folder)["results.nc"] == before["results.nc"]
    assert run(scenario, overwrite=True).attrs["revision"] == REVISION


def test_one_that_was_killed_gives_up_what_its_checkpoint_holds(copy):
    folder, scenario, run = copy("format2_own_code")
    stored, longer = sweep.load(folder), scenario.replace(trials=300)
    stored.assign(trials=stored.trials // 2).to_netcdf(folder / "results.nc")
    arrays = dict(np.load(io.BytesIO(contents(folder)["checkpoint.npz"])))
    header = json.loads(arrays["header"].tobytes())
    header["scenario"] = json.dumps(json.loads(header["scenario"]) | {"trials": 300})
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(folder / "checkpoint.npz", **arrays)

    with pytest.raises(SweepError, match="its results stay partial"):
        run(longer)
    partial = sweep.load(folder)
    assert partial.attrs["status"] == "partial"
    xr.testing.assert_equal(partial[["trials", "x"]], stored[["trials", "x"]])


def test_other_draws_come_with_another_revision():
    """Or a stored run would go on with other numbers. Raise `REVISION`, and paste what is found."""
    link = {"rate": 1, "relay_power": 30, "shadowing": "average"}
    slots = {"num_users": 3, "mean_snr": 20, "correlation": 0.9}
    groups = {"num_groups": 3, "max_mean_snr": 20, "num_scheduled": 2, "fades_per_trial": 1000}
    rates = Scenario(schedulers=["gius"], parameters=link | slots)
    outages = Scenario(study="outage", schedulers=["exhaustive"], parameters=link | groups)
    found = [
        sweep.replay(rates, range(8)).metrics["gius"]["sum_rate"].mean().item(),
        sweep.replay(outages, range(8)).metrics["exhaustive"]["simulated_outage"].mean().item(),
    ]
    assert (REVISION, found) == (3, pytest.approx([4.81434, 0.49025], rel=1e-4))
