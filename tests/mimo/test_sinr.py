"""Channels, SINRs and the feasibility of a set, against plain linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

from hstc_jax import mimo, sic
from tests.calls import KEY
from tests.oracles import antennas as oracle

H = np.array([[3, 1j], [2, 1], [1 - 1j, 2]])


def test_three_users_worked_by_hand():
    np.testing.assert_allclose(mimo.sinr(H), [49 / 22, 15 / 7, 6], rtol=1e-6)
    np.testing.assert_allclose(mimo.sinr(H, order=[1, 2, -1]), [15 / 7, 6, 0], rtol=1e-6)


def test_one_antenna_is_sic_even_over_90_db():
    h = oracle.channels(0, 50, 5, 1) * 10 ** np.random.default_rng(0).uniform(0, 4.5, (50, 5, 1))
    np.testing.assert_allclose(mimo.sinr(h), sic.sinr(np.abs(h[..., 0]) ** 2), rtol=1e-5)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("users", "antennas"), [(5, 3), (3, 20)])
def test_both_detectors_against_linear_algebra(users, antennas):
    h = oracle.channels(1, 30, users, antennas)
    h[::3] /= 20  # weak users take another path
    found = mimo.sinr(h)
    np.testing.assert_allclose(found, oracle.sinr(h), rtol=1e-11)
    np.testing.assert_allclose(np.log2(1 + found).sum(-1), oracle.sum_rate(h), rtol=1e-11)
    nulled = mimo.sinr(h[:, :3], detector="zero_forcing")
    np.testing.assert_allclose(nulled, oracle.zero_forcing_sinr(h[:, :3]), rtol=1e-10)


def test_float32_bears_90_db_twins_and_absent_users():
    gains = 10 ** np.random.default_rng(2).uniform(0, 4.5, (30, 5, 1))
    h = np.complex64(oracle.channels(2, 30, 5, 3, mean_snr=1) * gains)
    h[::2, 1], h[::3, 2] = h[::2, 3], 0
    np.testing.assert_allclose(mimo.sinr(h), list(map(oracle.exact_sinr, h)), rtol=1e-4)


def test_zero_forcing_leaves_a_twin_nothing_and_does_not_count_absent_users():
    found = mimo.sinr(H[[0, 1, 0]] * [[1], [0], [1]], detector="zero_forcing")
    np.testing.assert_allclose(found, [0, 0, 10], rtol=1e-6)


def test_an_absent_user_leaves_the_slopes_of_the_others():
    def slopes(h):
        return jax.grad(lambda h: mimo.sinr(h).sum())(jnp.asarray(h))

    np.testing.assert_allclose(slopes(np.insert(H, 2, 0, 0)), np.insert(slopes(H), 2, 0, 0), 1e-5)


def test_feasibility_and_the_order_against_every_order():
    h = oracle.channels(3, 300, 6, 2)
    mask = np.array([True, True, False, True, True, True])
    best = oracle.best_least_sinr(h[:, mask])
    order = np.asarray(mimo.decoding_order(h, mask=mask))
    assert (np.sort(order) == [-1, 0, 1, 3, 4, 5]).all()
    np.testing.assert_allclose(oracle.sinr(oracle.in_order(h, order[:, :5])).min(-1), best, 1e-5)
    edge = np.log2(1 + best)
    rates = np.stack([edge * 0.9999, edge * 1.0001, np.full(300, 2)])
    np.testing.assert_array_equal(mimo.is_feasible(h, rates, mask=mask), rates <= edge)


def test_the_order_is_the_best_where_all_sinrs_are_huge_or_tiny():
    h = np.complex64(oracle.channels(5, 2, 100, 3, 3) * np.reshape([1e4, 1e-5], (2, 1, 1, 1)))
    found = oracle.sinr(oracle.in_order(h, mimo.decoding_order(h))).min(-1)
    np.testing.assert_allclose(found, oracle.best_least_sinr(h), rtol=1e-4)


def test_feasibility_counts_the_satellite_link_and_refuses_a_bad_traced_value():
    assert mimo.is_feasible(H, 1, relay_snr=[7, 6.99]).tolist() == [True, False]
    assert not jax.jit(mimo.is_feasible)(H * np.array([[1], [np.nan], [1]]), 0.1)


def test_draws_have_their_covariance_and_law():
    h = np.asarray(mimo.sample_channel(KEY, [2.0, 0], 3, 40_000, correlation=0.6))
    assert (h.shape, h.dtype, np.abs(h[:, 1]).max()) == ((40_000, 2, 3), np.complex64, 0)
    own = h[:, 0]
    expected = 2 * linalg.toeplitz(0.6 ** np.arange(3))
    np.testing.assert_allclose(own.T @ own.conj() / len(own), expected, atol=0.05)
    np.testing.assert_allclose(own.T @ own / len(own), 0, atol=0.05)
    assert stats.kstest(np.abs(own[:, 2]) ** 2, stats.expon(scale=2).cdf).pvalue > 1e-3


def test_a_beam_is_the_strongest_singular_vector():
    matrices = np.concatenate([oracle.channels(4, 50, 3, 2), [np.eye(3, 2), np.zeros((3, 2))]])
    left, values, _ = np.linalg.svd(matrices)
    beams = np.asarray(mimo.beamform(matrices))
    np.testing.assert_allclose(np.linalg.norm(beams, axis=-1), values[:, 0], rtol=1e-5)
    along = np.abs((left[:50, :, 0].conj() * beams[:50]).sum(-1))
    np.testing.assert_allclose(along, values[:50, 0], rtol=1e-5)
    # The larger eigenvalue of a 2 × 2 Wishart matrix has a mean of 3.5.
    drawn = mimo.sample_channel(KEY, 1.0, 2, 20_000, user_antennas=2)
    assert (np.abs(drawn) ** 2).sum(-1).mean() == pytest.approx(3.5, abs=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mimo.sinr(np.abs(H)), "must hold complex amplitudes, not float64"),
        (lambda: mimo.schedule([20.0, 5], 1), "SNRs go to csi"),
        (lambda: mimo.sinr(H[0]), "needs users and antennas"),
        (lambda: mimo.schedule(H[:, :0], 1), r"its shape is \(3, 0\)"),
        (lambda: mimo.sinr(H * [1, np.nan]), r"\|h\|\[0, 1\] is nan"),
        (lambda: mimo.sinr(H, detector="zero_forcing"), "there are 3 users and 2 antennas"),
        (lambda: mimo.sinr(H, detector="zf"), "unknown detector"),
        (lambda: mimo.sinr(H, order=[0, 0]), "lists a user twice"),
        (lambda: mimo.sinr(H, order=[3]), "order must be"),
        (lambda: mimo.is_feasible(H, 1, mask=[True] * 2), r"mask has shape \(2,\)"),
        (lambda: mimo.schedule([H, H], [1, 2, 3]), r"h \(2,\)"),
        (lambda: mimo.exhaustive(np.ones((28, 2), complex), 1), "27 users at most"),
        (lambda: mimo.sample_channel(KEY, 1.0, 0), "antennas must be"),
        (lambda: mimo.sample_channel(KEY, 1.0, 2, correlation=1), "from 0 to under 1"),
        (lambda: mimo.zero_forcing_outage([9, 5, 2], 1, [4, 2]), "3 users and 2 antennas"),
        (lambda: mimo.zero_forcing_outage([9], 1, 0), "antennas must be"),
        (lambda: mimo.zero_forcing_outage([9], 1, 2, relay_power=9), "together"),
        (lambda: mimo.estimate_outage(KEY, [9], 1, 0, trials=9), "antennas must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
