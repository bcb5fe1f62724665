"""The benchmarks' peers give the library's answers. Nothing here is timed."""

import csv
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import antennas, edits, harness, systems, worker
from benchmarks.gpu.programs import Counts, counts_of
from benchmarks.peers import (
    highs,
    numba_cdi,
    numba_csi,
    numpy_cdi,
    numpy_csi,
    numpy_grid,
    numpy_mimo,
    numpy_simulation,
    plain_jax,
    scipy_amplified,
)
from hstc_jax import csi
from tests.oracles import outage as oracle

SNR = np.random.default_rng(0).exponential(20, (200, 10)).astype(np.float32)


@pytest.mark.slow
def test_the_sum_rate_peers():
    greedy = csi.gius(SNR, 0.9)
    for found, expected in [
        (numpy_csi.sum_rates(numpy_csi.gius_sorted, SNR, 0.9), greedy),
        (plain_jax.gius_rates(jnp.asarray(SNR.T), numpy_csi.target_sinr(0.9)), greedy),
        (numba_csi.gius_rates(SNR, numpy_csi.target_sinr(0.9)), greedy),
        (numpy_csi.sum_rates(numpy_csi.lbus_sorted, SNR, 0.9), csi.lbus(SNR, 0.9)),
    ]:
        np.testing.assert_allclose(found, expected.sum_rate, rtol=1e-6)
    best = highs.best_sum_rates(SNR[:10], 0.9, np.asarray(greedy.num_scheduled)[:10])
    np.testing.assert_allclose(csi.optimal(SNR, 0.9).sum_rate[:10], best, rtol=1e-6)


@pytest.mark.slow
def test_the_outage_peers():
    sinr = np.float32(2**0.02 - 1)
    for found in (numpy_cdi.outage(SNR, sinr), numba_cdi.outage(SNR, sinr)):
        np.testing.assert_allclose(found, -np.expm1(-oracle.cost(SNR, 0.02)), rtol=1e-5)


@pytest.mark.slow
def test_the_numpy_peer_with_antennas():
    h = antennas.channels(200, 6, 2)
    assert harness.close(1e-5)(numpy_mimo.schedule(h, 2), antennas.rates_and_masks(h, 2))


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"m": 2.5}, systems._RELAYED["all of those"]])
def test_the_simulating_peers(changes):
    given, trials = {"means": np.float32([200, 50, 10]), "rate": 0.5} | changes, 400_000
    ours = systems.simulated(True, trials, given)
    for simulate in (numpy_simulation.plain, numpy_simulation.tuned):
        found = simulate(trials, numpy_simulation.Model(**given))
        assert abs(found - ours) < 4 * np.sqrt(2 * ours / trials)


@pytest.mark.slow
@pytest.mark.parametrize("amplifies", [False, True])
def test_the_peer_on_a_grid(amplifies):
    given = edits._SHARES, edits._POWERS, edits._RATES, 3.0, 0.001, edits._LINK, amplifies
    ours, found = edits.on_a_grid(2**18, amplifies), numpy_grid.outage(2**18, *given)
    assert (np.abs(found - ours) < 4 * np.sqrt((found + ours + 1e-5) / 2**18)).all()


@pytest.mark.slow
def test_the_plain_jax_peer_after_every_edit():
    given = edits._FIRST | {x: y for edit in edits.EDITS.values() for x, y in edit.items()}
    for antennas_at_relay in (1, 2):
        given["antennas"] = antennas_at_relay
        with jax.numpy_rank_promotion("allow"):  # as a user's script has it
            ours, found = (edits.answer(method, given) for method in ("simulate", "plain JAX"))
        assert abs(found - ours) < 4 * np.sqrt(2 * ours / given["trials"])


@pytest.mark.slow
def test_the_integrating_peers():
    given = np.float32([200, 50, 10]), 0.1, np.float32([10, 1e3, 1e5])
    law = np.float32([0.126, 10.1, 0.835])
    for integrate in (scipy_amplified.by_quad, scipy_amplified.by_one_rule):
        np.testing.assert_allclose(
            integrate(*given, law), systems.amplified(*given, law), rtol=1e-4
        )


@pytest.mark.slow
def test_an_interrupted_run_keeps_what_it_measured(tmp_path):
    command = [
        sys.executable,
        "-m",
        "benchmarks",
        "outage",
        "aoius",
        "--quick",
        "--out",
        tmp_path / "b.csv",
    ]
    with subprocess.Popen(command, cwd=worker.ROOT, stdout=subprocess.PIPE, text=True) as run:
        assert any(line.startswith("Outage") for line in run.stdout)
        run.send_signal(signal.SIGINT)
    assert run.returncode != 0
    rows = list(csv.DictReader((tmp_path / "b.csv").read_text().splitlines()))
    assert [row["contender"] for row in rows[:3]] == ["hstc_jax", "Numba", "NumPy"]


def test_a_worker_runs_the_tree_that_it_is_given(tmp_path):
    (tmp_path / "hstc_jax").mkdir()
    (tmp_path / "hstc_jax" / "__init__.py").write_text("__version__ = 'another'")
    other = worker.Worker(tmp_path)
    assert other.call(eval, "__import__('hstc_jax').__version__") == "another"
    other.close()


def test_a_race_stops_when_answers_differ():
    contenders = {"right": harness.peer(np.ones, 3), "wrong": harness.peer(np.zeros, 3)}
    with pytest.raises(AssertionError, match="answers of wrong differ"):
        harness.race("task", contenders, harness.close(1e-6))


def test_a_programs_kernels_loops_and_bytes_are_counted():
    text = """
%update (a: f32[5,10], b: f32[1,10]) -> f32[5,10] {
  %a = f32[5,10]{1,0} parameter(0)
  %b = f32[1,10]{1,0} parameter(1)
  ROOT %c = f32[5,10]{1,0} dynamic-update-slice(%a, %b, %i, %j)
}
%test (s: f32[5,10]) -> pred[] {
  ROOT %p = pred[] compare(%x, %y), direction=LT
}
%turn (s: f32[5,10]) -> f32[5,10] {
  ROOT %f = f32[5,10]{1,0} fusion(%s, %r), kind=kLoop, calls=%update
}
ENTRY %main (x: f32[5,10]) -> f32[5,10] {
  %x = f32[5,10]{1,0} parameter(0)
  %y = f32[5,10]{1,0} copy(%x)
  %v = f32[5,10]{1,0} while(%y), condition=%test, body=%turn, config={"known_trip_count":{"n":"3"}}
  ROOT %w = f32[5,10]{1,0} while(%v), condition=%test, body=%turn
}
"""
    assert counts_of(text) == Counts(kernels=5, loops=1, written=200 + 3 * 41 + 41, in_loops=41)
