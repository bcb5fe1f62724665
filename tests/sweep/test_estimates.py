"""A sweep says where a mean of estimates is undersampled, and does not stop there."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hstc_jax import cdi, sweep
from hstc_jax.sweep import Scenario, Study
from hstc_jax.sweep.store import _folder
from tests.oracles import steady_users as oracle

OPTIONS = {"devices": jax.devices()[:1]}


def trial(key, sigma):
    """A log-normal of mean 1e-20, whose tail is out of reach for a large `sigma`."""
    x = 1e-20 * jnp.exp(sigma * jax.random.normal(key) - sigma**2 / 2)
    steady = 1e-20 * (1 + jax.random.uniform(key))
    return {"wide": {"p": cdi.Estimate(x, x, x, x)}, "steady": {"p": cdi.Estimate(*[steady] * 4)}}


SCENARIO = Scenario(study=Study(trial), trials=4000, parameters={"sigma": [0.3, 0.5, 3.5]})


def test_the_flag_reaches_the_files_the_summary_and_the_figure(tmp_path, caplog):
    results = sweep.run(SCENARIO.replace(baseline="steady"), out=tmp_path, **OPTIONS)
    expected = [[False, False], [False, False], [True, False]]
    assert sweep.load(tmp_path).p_undersampled.values.tolist() == expected
    assert results.p_difference_undersampled.values.tolist() == expected
    assert pd.read_csv(tmp_path / "results.csv").p_undersampled.tolist() == sum(expected, [])  # noqa: RUF017
    widths = (results.p_high - results.p) / results.p_stderr
    np.testing.assert_allclose(widths, 1.96 * np.where(expected, 3, 1), rtol=0.01)
    assert "p is undersampled at 1 of 3 grid points, such as sigma = 3.5" in caplog.text
    table = sweep.summary(results).split("\n\n")[0]
    assert [line.split()[0] for line in table.splitlines()[-3:] if "?" in line] == ["3.5"]
    figure = sweep.plot(results)
    rings = [x for x in figure.axes[0].lines if x.get_fillstyle() == "none" and x.get_ms() == 10]
    assert [ring.get_xdata().tolist() for ring in rings] == [[3.5]]
    assert "Undersampled" in figure.legends[0].get_texts()[-1].get_text()
    assert sweep.replay(SCENARIO, 0, sigma=0.3).metrics["wide"]["p"] > 0


def test_stop_waits_for_it():
    results = sweep.run(SCENARIO.replace(stop={"relative": 10}), **OPTIONS)
    assert results.stopped_by.values.tolist() == ["precision", "precision", "trials"]


def test_the_flag_does_not_depend_on_blocks_or_on_resuming(tmp_path, monkeypatch):
    monkeypatch.setattr(_folder, "save_figures", lambda *_: None)
    scenario = SCENARIO.replace(parameters={"sigma": np.linspace(1, 3, 30).tolist()})
    sweep.run(scenario.replace(trials=777), out=tmp_path, block_size=50, **OPTIONS)
    resumed = sweep.run(scenario, out=tmp_path, block_size=50, **OPTIONS)
    assert 5 < resumed.p_undersampled.sum() < 25
    xr.testing.assert_equal(resumed.p_undersampled, sweep.run(scenario, **OPTIONS).p_undersampled)


def test_a_mean_is_not_trusted_if_none_of_its_trials_was():
    def flagged(key, share):
        return {"p": cdi.Estimate(1e-9, 0.0, 0.0, 1.0, jax.random.uniform(key) < share)}

    scenario = Scenario(study=Study(flagged), trials=300, parameters={"share": [0.5, 1]})
    results = sweep.run(scenario, **OPTIONS)
    assert results.p_undersampled.values.tolist() == [False, True]
    assert results.p_high.values == pytest.approx([1e-9, 3 / 300], rel=1e-3)


@pytest.mark.slow
def test_the_outage_study_covers_steady_users_and_bounds_a_simulation_that_saw_nothing():
    parameters = {"num_scheduled": 2, "rate": 1, "user_rician_k": 30}
    parameters |= {"decoding": ["in_order", "strongest_first"]}
    scenario = Scenario(
        study="outage", schedulers=["select"], group_mean_snr=[8000, 800], parameters=parameters
    )
    results = sweep.run(scenario, **OPTIONS).squeeze()
    truth = oracle.outage(oracle.rician(30, 8000), oracle.rician(30, 800), 1)
    assert not results.outage_undersampled.any()
    assert abs(results.outage[0] - truth) < 4 * results.outage_stderr[0] < 0.1 * truth
    assert results.outage[1] == 0
    assert results.outage_high[1] == pytest.approx(3.84 / 5000, rel=0.01)
