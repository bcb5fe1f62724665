import numpy as np
import pytest

from hstc_jax import csi, sic
from tests.oracles import stale as oracle

RNG = np.random.default_rng(0)


def test_against_decoding_one_user_at_a_time():
    snr = RNG.exponential([200, 40, 10, 3, 1], (400, 5)) * (RNG.random((400, 5)) > 0.2)
    weights = RNG.uniform(0.3, 1.5, snr.shape)
    for given, targets in ((None, np.ones_like(snr)), (weights, weights)):
        rows = zip(snr, 0.9 * targets, strict=True)
        expected = [oracle.goodput(np.flatnonzero(row), row, rates) for row, rates in rows]
        np.testing.assert_allclose(sic.goodput(snr, 0.9, rate_weights=given), expected, rtol=1e-6)
        assert len(set(np.round(expected, 6))) >= 6


def test_a_schedule_on_true_snrs_earns_r_times_k_even_where_a_target_is_met_with_equality():
    snr = RNG.integers(0, 30, (4000, 6))
    rate = np.resize(np.float32([1, 2, np.log2(1.5), 0.9]), len(snr))
    found = csi.gius(snr, rate, relay_snr=15.0)
    earned = sic.goodput(found.take(snr), rate, relay_snr=15.0)
    np.testing.assert_array_equal(earned, rate * np.float32(found.num_scheduled))


@pytest.mark.parametrize(
    ("snr", "options", "expected"),
    [
        ([40, 10, 3], {}, 3),
        ([12, 10, 3], {}, 0),  # the later two could be decoded, but are never reached
        ([40, 3, 3], {}, 1),
        ([40, 10, 3], {"relay_snr": 6.9}, 2),
        ([40, 10, 3], {"receiver": sic.Receiver(residual=0.1)}, 2),
        ([0, 0, 0], {}, 0),
    ],
)
def test_worked_cases(snr, options, expected):
    assert sic.goodput(snr, 1, **options) == expected
