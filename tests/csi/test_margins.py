"""A margin raises the SINR that a user needs, and nothing else."""

import jax
import numpy as np
import pytest

from hstc_jax import csi
from tests.oracles import schedules as oracle

RNG = np.random.default_rng(0)
SNR = RNG.exponential(20, (60, 6)).astype(np.float32)
MARGINS = RNG.uniform(-3, 6, len(SNR)).astype(np.float32)
# It carries three users, but not three at the rate that a margin would stand for.
RATE, LINK = 0.8, 4.5


def raised(rate, margin_db):
    return np.log2(1 + (2**rate - 1) * 10 ** (float(margin_db) / 10))


def largest(snr, margin_db):
    sizes = (oracle.feasible(snr, raised(RATE, margin_db), count) for count in (3, 2, 1, 0))
    return next(filter(None, sizes))


def chosen(schedule):
    return [tuple(row[row > 0].tolist()) for row in np.asarray(schedule.take(SNR))]


def test_gius_against_enumeration():
    found = csi.gius(SNR, RATE, relay_snr=LINK, margin_db=MARGINS)
    assert chosen(found) == [max(largest(*draw)) for draw in zip(SNR, MARGINS, strict=True)]
    assert chosen(csi.gius(SNR, RATE, margin_db=0 * MARGINS)) == chosen(csi.gius(SNR, RATE))


@pytest.mark.slow
def test_the_others_choose_as_at_the_rate_that_needs_that_sinr():
    rates = np.float32([raised(RATE, margin_db) for margin_db in MARGINS])

    @jax.jit
    def answers(rate, **margin):
        functions = csi.lbus, csi.optimal, csi.exhaustive, csi.opportunistic, csi.max_scheduled
        found = [function(SNR, rate, **margin) for function in (*functions, csi.bounds)]
        return found, csi.is_feasible(SNR, rate, 3, **margin)

    for pair in zip(
        *map(jax.tree.leaves, (answers(RATE, margin_db=MARGINS), answers(rates))), strict=True
    ):
        np.testing.assert_allclose(*pair, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", [csi.optimal, csi.exhaustive])
def test_unequal_targets_against_every_order(scheduler):
    weights = np.array([1, 0.5, 2, 1.5, 0.7, 1])
    found = scheduler(SNR, RATE, rate_weights=weights, margin_db=MARGINS)
    for snr, margin_db, ours in zip(SNR.astype(float), MARGINS, chosen(found), strict=True):
        orders = oracle.orders_by_size(snr, raised(RATE * weights, margin_db))[-1]
        assert sum(ours) == pytest.approx(max(snr[list(order)].sum() for order in orders))


def test_a_bad_margin_is_named_or_spoils_its_own_draw():
    with pytest.raises(ValueError, match="margin_db must be from -100 to 100 dB"):
        csi.gius(SNR, RATE, margin_db=np.inf)
    margins = np.where(np.arange(len(SNR)) == 2, np.inf, MARGINS)
    rates = jax.jit(csi.gius)(SNR, RATE, relay_snr=LINK, margin_db=margins).sum_rate
    assert np.flatnonzero(np.isnan(rates)).tolist() == [2]
