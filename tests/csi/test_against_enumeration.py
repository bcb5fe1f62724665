import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hstc_jax import csi
from tests.csi import paths
from tests.oracles import schedules as oracle

USERS = 9
DRAWS = 120


@pytest.fixture(autouse=True)
def every_path(monkeypatch):
    for name in ("gius", "lbus", "bounds"):
        monkeypatch.setattr(csi, name, paths.on_every_path(getattr(csi, name)))


def rayleigh(rng):
    return rng.exponential(20, (DRAWS, USERS))


CASES = {
    "rayleigh": rayleigh,
    "one user": lambda rng: rng.exponential(2, (DRAWS, 1)),
    "nobody servable": lambda rng: rng.uniform(0, 0.03, (DRAWS, USERS)),
    "whole dB": lambda rng: 10 ** (rng.integers(-3, 9, (DRAWS, USERS)) / 10),
    "whole numbers": lambda rng: rng.integers(1, 18, (DRAWS, USERS)).astype(float),
    "all equal": lambda rng: np.repeat(rng.exponential(5, (DRAWS, 1)), USERS, 1),
    "zero padding": lambda rng: rayleigh(rng) * (rng.random((DRAWS, USERS)) < 0.6),
    "90 dB spread": lambda rng: 10 ** rng.uniform(-2, 7, (DRAWS, USERS)),
}


def taken(schedule, snr):
    rows = zip(snr, np.asarray(schedule.order), strict=True)
    return [tuple(row[order[order >= 0]].tolist()) for row, order in rows]


def compare(snr, rate, relay_snr, count, tolerance):
    options = {"relay_snr": relay_snr, "num_scheduled": count}
    results = {
        name: getattr(csi, name)(snr, rate, **options)
        for name in ("gius", "lbus", "optimal", "exhaustive")
    }
    picked = {name: taken(result, snr) for name, result in results.items()}
    rates = {name: np.asarray(result.sum_rate) for name, result in results.items()}
    bounds = csi.bounds(snr, rate, **options)
    supported = np.asarray(csi.max_scheduled(snr, rate, relay_snr=relay_snr))

    # The oracle gets the rate as typed: five users at 0.4 fit 2 bit/s/Hz, in float32 too.
    typed = [float(str(target)) for target in rate]
    for i, (row, target, link) in enumerate(zip(snr, typed, relay_snr.tolist(), strict=True)):
        candidates = oracle.largest_feasible(row, target, link)
        assert supported[i] == len(candidates[0])
        if count is not None:
            candidates = oracle.feasible(row, target, int(count[i]), link) or [()]
        assert picked["gius"][i] == max(candidates)
        assert picked["lbus"][i] == oracle.algorithm_2(row, target, len(candidates[0]))
        best = max(oracle.sum_rate(candidate, link) for candidate in candidates)
        for name in results:
            assert picked[name][i] in candidates
            true_rate = oracle.sum_rate(picked[name][i], link)
            assert rates[name][i] == pytest.approx(true_rate, rel=tolerance)
        assert rates["exhaustive"][i] == pytest.approx(best, rel=tolerance)
        assert rates["optimal"][i] == pytest.approx(best, rel=tolerance, abs=1e-6 / math.log(2))

    slack = 1 + tolerance
    assert np.all(results["optimal"].proven)
    assert np.all(rates["gius"] <= rates["optimal"])
    for name in ("gius", "lbus"):
        assert np.all(bounds.lower <= rates[name] * slack)
        assert np.all(rates[name] <= rates["exhaustive"] * slack)
    assert np.all(rates["exhaustive"] <= bounds.upper * slack)
    for result in results.values():
        order, mask = np.asarray(result.order), np.asarray(result.mask)
        members = (order[:, :, None] == np.arange(snr.shape[1])).sum(1)
        np.testing.assert_array_equal(members, mask)
        np.testing.assert_array_equal(mask.sum(-1), result.num_scheduled)


def settings_for(rng, dtype=np.float64):
    rate = rng.choice([0.05, 0.2, 0.4, 0.6, 0.9, 1.0, 2.0, 3.5], DRAWS)
    relay_snr = rng.choice([np.inf, np.inf, 0.0, 3.0, 15.0, 60.0], DRAWS)
    return rate.astype(dtype), relay_snr.astype(dtype)


# The cases share a test, so that only one process compiles for them.
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("fixed_count", [False, True])
@pytest.mark.slow
def test_float64(fixed_count):
    for draw in CASES.values():
        rng = np.random.default_rng(1)
        count = rng.integers(0, 6, DRAWS) if fixed_count else None
        compare(draw(rng), *settings_for(rng), count, 1e-13)


@pytest.mark.optimised
@pytest.mark.slow
def test_float32():
    for case in sorted(CASES.keys() - {"one user"}):  # it adds nothing to round
        rng = np.random.default_rng(2)
        compare(CASES[case](rng).astype(np.float32), *settings_for(rng, np.float32), None, 5e-7)


@given(
    snr=st.lists(st.integers(0, 40), min_size=7, max_size=7),
    rate=st.sampled_from([0.25, 0.5, 1.0, 2.0, 3.0]),
    relay_snr=st.sampled_from([math.inf, 1.0, 7.0, 15.0, 63.0]),
)
@pytest.mark.slow
def test_targets_met_with_equality(snr, rate, relay_snr):
    compare(np.float32([snr]), np.float32([rate]), np.float32([relay_snr]), None, 5e-7)


@pytest.mark.parametrize("users", [33, 70, 160])
@pytest.mark.slow
def test_many_users_match_the_plain_algorithms(users):
    """Long columns are reduced in pieces; every piece must take part."""
    rng = np.random.default_rng(users)
    snr = np.round(rng.exponential(8, (40, users)), 1).astype(np.float32)
    for row, picks in zip(snr, taken(csi.lbus(snr, 0.7), snr), strict=True):
        assert picks == oracle.algorithm_2(row, np.float32(0.7), len(picks))
    found = csi.gius(snr, 0.7, num_scheduled=np.arange(40) % 5)
    members = (np.asarray(found.order)[:, :, None] == np.arange(users)).sum(1)
    np.testing.assert_array_equal(found.mask, members)
    pairs = taken(csi.gius(snr, 0.7, num_scheduled=np.full(40, 2)), snr)
    assert pairs == [max(oracle.feasible(row, np.float32(0.7), 2)) for row in snr]


@pytest.mark.slow
def test_optimal_matches_exhaustive_on_deeper_trees():
    snr = np.random.default_rng(3).exponential(20, (60, 18)).astype(np.float32)
    best, greedy = csi.exhaustive(snr, 0.5), csi.gius(snr, 0.5)
    assert np.mean(best.sum_rate > greedy.sum_rate + 1e-4) > 0.2
    np.testing.assert_allclose(csi.optimal(snr, 0.5).sum_rate, best.sum_rate, atol=3e-6)
