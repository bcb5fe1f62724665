"""The device check finds faults, and goes on after them. `make check-device` runs it whole."""

import os
import subprocess
import sys
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import worker
from benchmarks.device import __main__ as command
from benchmarks.device import child, judging, needs, schedulers, speed
from hstc_jax import csi
from hstc_jax._core.platform import on_cpu
from tests.imitation import pretending_to_be


def test_a_check_that_fails_does_not_stop_the_next(capsys):
    checks = {"a": lambda: judging.close(1, 2), "b": lambda: 1 / 0, "c": lambda: "fine"}
    child.run("part", checks)
    wrong, broken, fine = capsys.readouterr().out.splitlines()
    assert wrong.startswith("FAIL  part, a: it gives 1, and the oracle 2")
    assert broken.startswith("FAIL  part, b: ZeroDivisionError at test_device_check.py")
    assert fine.startswith("ok    part, c: fine")


@pytest.mark.parametrize(
    "judge",
    [
        lambda x: judging.close([1, x], [1, 1]),
        lambda x: judging.within_noise([1, x], 1, 0.001),
        lambda x: judging.near_the_best(np.array([1, x]), [1, 1], 0.001),
    ],
)
def test_each_judge_sees_a_small_error_and_a_nan(judge):
    assert judge(1)
    for wrong in (1.01, 0.99, np.nan):
        with pytest.raises(AssertionError):
            judge(wrong)


def test_an_answer_that_differs_from_the_cpus_is_found():
    with pretending_to_be("gpu"):
        assert judging.answer(jnp.square, np.float32(3)) == 9
        with pytest.raises(AssertionError, match="differs from the CPU's"):
            judging.answer(lambda x: x * (1 if on_cpu() else 1.001), np.float32(3))


def test_the_wrong_scheduler_is_found():
    assert "oracle" in schedulers.CHECKS["csi.gius"]()
    with pytest.raises(AssertionError, match="and the oracle"):
        schedulers._scheduler("optimal", csi.gius)


def test_every_job_is_run():
    assert tuple(speed.CHECKS) == command.JOBS


def test_a_package_that_is_missing_or_too_old_is_named():
    assert needs.lacking("check") == []
    versions = {"pydantic": None, "jax": "0.9.30"}
    with mock.patch.object(needs, "version_of", lambda name: versions.get(name, "3000")):
        assert [x.partition(">")[0] for x in needs.lacking()] == ["jax", "pydantic"]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("raise ModuleNotFoundError(name='mpmath')", "it needs mpmath"),
        ("import os; os.abort()", "its process ended with status -6"),
        ("import time; time.sleep(600)", "stopped after"),
    ],
)
def test_a_part_that_cannot_run_is_reported(tmp_path, monkeypatch, fault, words):
    (tmp_path / "jax.py").write_text(fault)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    check = command.Check(tmp_path / "report.txt", 1 if "sleep" in fault else 60)
    check.run("gradients")
    assert (check.passed, check.failed) == (0, 1)
    assert f"FAIL  gradients: {words}" in check.report.read_text()


@pytest.mark.slow
def test_a_part_runs_by_name_and_leaves_a_report(tmp_path):
    words = [sys.executable, "-m", "benchmarks.device", "environments", "--out", tmp_path / "r.txt"]
    ended = subprocess.run(words, cwd=worker.ROOT, capture_output=True, text=True, check=False)
    report = (tmp_path / "r.txt").read_text()
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert ended.stdout.startswith(report)
    assert "4 passed and 0 failed" in report


_KERNELS = """
import numpy as np
from benchmarks.peers import numba_cuda, numpy_csi

snr, sinr = np.random.default_rng(0).exponential(20, (200, 10)), numpy_csi.target_sinr(0.9)
snr = np.float32(snr * np.geomspace(1e-3, 1, 200)[:, None])
found = numba_cuda.prepared_rates(snr, sinr)().copy_to_host()
np.testing.assert_allclose(found, numpy_csi.sum_rates(numpy_csi.gius_sorted, snr, 0.9), rtol=1e-5)
mean, square = numpy_csi.sweep(numpy_csi.gius_sorted, 10, [0.5, 3], 100_000).T
found = numba_cuda.sweep(10, np.float32([2**0.5 - 1, 7]), 1000)[:, 0]
assert (abs(found - mean) < 4 * np.sqrt((square - mean**2) / 1000)).all()
"""


@pytest.mark.slow
def test_the_gpu_kernels_in_numbas_simulator():
    options = {"cwd": worker.ROOT, "env": os.environ | {"NUMBA_ENABLE_CUDASIM": "1"}, "text": True}
    ended = subprocess.run([sys.executable, "-c", _KERNELS], capture_output=True, **options)
    assert ended.returncode == 0, ended.stderr
