import jax
import numpy as np
import pytest

from hstc_jax import sic
from hstc_jax.sic import Receiver
from tests.oracles.outage import coupling

SNR, MEANS = np.array([90, 20, 0, 4.0]), np.array([60, 30, 99, 10.0])


def test_sinr_against_the_matrix_of_who_hears_whom():
    flaws = np.array([[0, 0, 0], [0.1, 0, 0], [1, 0.3, 0], [0.05, 0.01, 0.02], [0, 0, 1]])
    found = sic.sinr(SNR, receiver=Receiver(*flaws.T), mean_snr=MEANS)
    for row, (residual, distortion, error) in zip(found, flaws, strict=True):
        snr = SNR * (1 - error) / (1 + error * 100)  # the absent user adds no error
        np.testing.assert_allclose(row, snr / (1 + coupling(4, residual, distortion) @ snr), 1e-6)


def test_the_power_split_gives_each_its_own_target_and_the_satellite_decodes_it():
    weights, receiver = np.array([1.5, 1, 0, 0.25]), Receiver(0.02, 0.01)
    split = sic.power_split(SNR, 1, relay_snr=[np.inf, 7], rate_weights=weights, receiver=receiver)
    np.testing.assert_allclose(split.rate[0], sic.rates(SNR, receiver=receiver), rtol=1e-6)
    assert (split.rate[1] >= weights).all()
    assert split.rate[1].sum() == pytest.approx(3)
    at_satellite = sic.satellite_sinr(split.share[1], 7)
    np.testing.assert_allclose(np.log2(1 + at_satellite), split.rate[1], rtol=1e-5)


def test_an_estimation_error_without_the_means_is_nan_under_a_trace():
    found = jax.jit(lambda error: sic.sinr([3.0], receiver=Receiver(0, 0, error)))(
        np.float32([0, 0.1])
    )
    np.testing.assert_array_equal(found, [[3], [np.nan]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Receiver(residual=1.1), r"residual must be from 0 to 1, but it is 1\.1"),
        (lambda: Receiver(distortion=-1), "distortion must be finite and not negative"),
        (lambda: Receiver(estimation_error=2), "estimation_error must be from 0 to 1"),
        (
            lambda: sic.sinr(SNR, receiver=Receiver(0, 0, 0.1)),
            "unless you give the users' mean_snr",
        ),
        (lambda: sic.sinr(SNR, receiver=Receiver(), mean_snr=[1]), r"mean_snr has shape \(1,\)"),
        (lambda: sic.power_split(SNR, 1, rate_weights=[1, 0, 0, 1]), r"rate_weights\[1\] is 0"),
        (lambda: sic.power_split(SNR, 1, rate_weights=[1, 1, 1, 3]), "not a feasible schedule"),
        (lambda: sic.power_split(SNR, 1, receiver=Receiver(0.5)), "not a feasible schedule"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
