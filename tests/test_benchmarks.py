"""The benchmarks' peers give the library's answers. Nothing here is timed."""

import numpy as np
import pytest

from benchmarks import harness
from benchmarks.peers import highs, numpy_cdi, numpy_csi
from hstc_jax import csi
from tests.oracles import outage as oracle

SNR = np.random.default_rng(0).exponential(20, (200, 9)).astype(np.float32)


@pytest.mark.slow
def test_the_sum_rate_peers():
    greedy = csi.gius(SNR, 0.9)
    for kernel, prepare, expected in [
        (numpy_csi.gius_sorted, numpy_csi.ascending, greedy),
        (numpy_csi.gius_unsorted, numpy_csi.transposed, greedy),
        (numpy_csi.lbus_sorted, numpy_csi.ascending, csi.lbus(SNR, 0.9)),
    ]:
        found = numpy_csi.sum_rates(kernel, prepare, SNR, 0.9)
        np.testing.assert_allclose(found, expected.sum_rate, rtol=1e-6)
    best = highs.best_sum_rates(SNR[:10], 0.9, np.asarray(greedy.num_scheduled)[:10])
    np.testing.assert_allclose(csi.optimal(SNR, 0.9).sum_rate[:10], best, rtol=1e-6)


@pytest.mark.parametrize("by_logs", [False, True])
def test_the_outage_peer(by_logs):
    found = numpy_cdi.outage(SNR, np.float32(2**0.02 - 1), by_logs)
    np.testing.assert_allclose(found, -np.expm1(-oracle.cost(SNR, 0.02)), rtol=1e-5)


def test_a_race_stops_when_answers_differ():
    contenders = {"right": harness.peer(np.ones, 3), "wrong": harness.peer(np.zeros, 3)}
    with pytest.raises(AssertionError, match="answers of wrong differ"):
        harness.race("task", contenders, harness.close(1e-6))
