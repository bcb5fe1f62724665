import sys

import numpy as np
import pandas as pd
import pytest

from experiments.paper import __main__ as paper
from experiments.studies import (
    assumptions,
    diversity,
    fair_policy,
    power_control,
    relaying,
    stale_policy,
    sum_rate_policy,
)


@pytest.mark.slow
def test_the_quick_paper_run_upholds_the_verdicts(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["paper", "--quick", "--out", str(tmp_path)])
    paper.main()
    claims = pd.read_csv(tmp_path / "claims.csv")
    assert len(claims) > 12
    assert claims.holds.tolist() == claims.expected.tolist()
    assert not claims.timed.any()
    assert [len(list(tmp_path.glob(f"*.{kind}"))) for kind in ("png", "pdf", "csv")] == [8, 8, 9]


@pytest.mark.slow
def test_tuned_powers_keep_to_the_budget_and_lower_the_simulated_outage(tmp_path):
    table = power_control.main(tmp_path, quick=True)
    equal, tuned = (rows for _, rows in table.groupby("powers"))
    assert np.all(tuned.high < 0.7 * equal.low)
    powers = 10 ** (table.filter(like="_db") / 10)
    assert powers.sum(axis=1).tolist() == pytest.approx([5] * 4, 1e-5)


@pytest.mark.slow
def test_a_few_steps_of_imitation_beat_the_untrained_policy(tmp_path):
    gaps = sum_rate_policy.main(tmp_path, quick=True).set_index(["num_users", "scheduler"]).gap[20]
    assert 0 <= gaps["learned"] < min(gaps["untrained"], gaps["random masked play"])


@pytest.mark.slow
def test_a_short_training_on_stale_reports_passes_the_schedule_without_a_margin(tmp_path):
    earned = stale_policy.main(tmp_path, quick=True).set_index("scheduler").goodput
    assert 1.6 * earned["No margin"] < min(earned["Learned"], earned["Best margin"])


@pytest.mark.slow
def test_the_fair_study_runs_and_ranks_its_baselines(tmp_path):
    sums = fair_policy.main(tmp_path, quick=True).set_index("scheduler").sum_of_logs
    assert np.isfinite(sums["Learned policy"])
    assert sums["Greedy multi-user PF"] > sums["Single-user PF"] > sums["Round robin"]


@pytest.mark.slow
def test_the_assumptions_figure_holds_the_known_outages(tmp_path):
    rows = assumptions.main(tmp_path, quick=True).query("power_db == 0").set_index("assumption")
    expected = {
        assumptions.PAPER: 0.0439544,
        "Residual 0.01": 0.0640686,
        "Nakagami, $m$ = 2": 0.00201024,
    }
    assert rows.outage[list(expected)].to_dict() == pytest.approx(expected, rel=1e-5)
    assert (rows.floor.dropna() < rows.outage[rows.floor.notna()]).all()


@pytest.mark.slow
def test_a_second_relay_squares_the_outage_and_serves_more_users(tmp_path):
    rows = diversity.main(tmp_path, quick=True).query("resource == 'Relays'").set_index("count")
    assert rows.outage[2] == pytest.approx(rows.outage[1] ** 2, rel=1e-4)
    assert (rows.loc[2] > rows.loc[1])[["users_served", "groups_served"]].all()


@pytest.mark.slow
def test_the_relaying_studys_lines_pass_through_its_markers(tmp_path):
    rows = relaying.main(tmp_path, quick=True).dropna()
    assert rows.outage.min() < 1e-3 < 0.9 < rows.outage.max()
    assert ((rows.simulated - rows.outage).abs() < rows.high - rows.low).all()
