import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

from hstc_jax import cdi, channel
from tests.oracles import fading as fading_oracle
from tests.oracles import outage as oracle

KEY = jax.random.key(0)


def aoius(*arguments, **options):
    return cdi.aoius(KEY, *arguments, **options)


SELECTORS = [cdi.select, cdi.optimal, cdi.exhaustive, aoius]


def varied_groups():
    """Rows of 11 groups, each row with its own rate, and some with absent groups."""
    rng = np.random.default_rng(0)
    kinds = [
        rng.uniform(0, 200, (40, 11)),
        10 ** rng.uniform(-2, 7, (40, 11)),
        10 ** (rng.integers(8, 14, (30, 11)) / 10),
        np.full((2, 11), 30.0),
    ]
    mean_snr = np.concatenate(kinds).astype(np.float32)
    rate = rng.choice([1e-4, 0.02, 0.1, 0.4, 1.0], len(mean_snr)).astype(np.float32)
    mask = np.arange(11) < rng.choice([4, 8, 11, 11], (len(mean_snr), 1))
    return mean_snr, rate, rng.permuted(mask, axis=1)


@pytest.mark.parametrize("selector", SELECTORS)
def test_against_enumeration(selector):
    mean_snr, rate, mask = varied_groups()
    found = selector(np.where(mask, mean_snr, np.nan), rate, 4, mask=mask)
    order, taken = np.asarray(found.order), np.asarray(found.take(mean_snr))
    assert all(len(set(row)) == 4 for row in order.tolist())
    assert np.take_along_axis(mask, order, 1).all()
    assert np.all(np.diff(taken) <= 0)
    true = [oracle.outage(*row) for row in zip(taken, rate, strict=True)]
    np.testing.assert_allclose(found.outage, true, rtol=3e-6)

    rows = zip(mean_snr, mask, rate.tolist(), strict=True)
    excess = true / np.array([oracle.least_outage(row[m], r, 4) for row, m, r in rows]) - 1
    assert excess.min() > -1e-12
    if selector in (cdi.optimal, cdi.exhaustive):
        assert excess.max() < 1e-6
        assert np.all(getattr(found, "proven", True))
    if selector is cdi.select:
        assert excess.mean() < 0.003


@pytest.mark.parametrize("selector", SELECTORS)
@pytest.mark.slow
def test_under_vmap_a_bad_value_spoils_its_own_draw_only(selector):
    mean_snr, rate = np.tile(np.float32([3, 40, 9]), (5, 1)), np.float32([0.1, 0, 0.1, 100, 0.1])
    mask = np.ones((5, 3), bool)
    mean_snr[0, 1], mask[2, 1] = -1, False
    found = jax.jit(jax.vmap(lambda m, r, a: selector(m, r, 3, mask=a)))(mean_snr, rate, mask)
    np.testing.assert_allclose(
        found.outage, [*[np.nan] * 3, 1, oracle.outage([40, 9, 3], 0.1)], 1e-6
    )
    assert found.order.tolist() == [[-1, -1, -1]] * 3 + [[1, 2, 0]] * 2


@pytest.mark.parametrize("selector", SELECTORS)
@pytest.mark.slow
def test_one_group_and_its_gradient(selector):
    gradient = jax.grad(lambda means: selector(means, 1.0, 1).outage)(np.float32([3, 40, 9]))
    np.testing.assert_allclose(gradient, [0, -np.exp(-1 / 40) / 1600, 0], rtol=1e-6)


@pytest.mark.parametrize(("groups", "count", "draws"), [(40, 10, 16), (200, 4, 3)])
@pytest.mark.optimised
@pytest.mark.slow
def test_select_is_close_to_the_proven_optimum(groups, count, draws):
    mean_snr = np.random.default_rng(1).uniform(0, 200, (draws, groups)).astype(np.float32)
    best = cdi.optimal(mean_snr, 0.02, count)
    assert best.proven.all()
    excess = cdi.select(mean_snr, 0.02, count).outage / best.outage - 1
    assert excess.min() > -1e-6
    assert excess.mean() < 0.003


@pytest.mark.slow
def test_a_hull_past_its_capacity_is_reported():
    mean_snr = np.random.default_rng(2).uniform(0, 200, (20, 18)).astype(np.float32)
    found = cdi.optimal(mean_snr, 0.02, 6, capacity=2)
    least = np.array([oracle.least_outage(row, 0.02, 6) for row in mean_snr])
    assert not found.proven.any()
    assert np.all((found.outage > least * (1 - 1e-6)) & (found.outage < 1.3 * least))


@pytest.mark.parametrize(("groups", "count"), [(26, 6)])
@pytest.mark.optimised
@pytest.mark.slow
def test_pruning_never_loses_the_optimum(groups, count):
    rng, shape = np.random.default_rng(groups), (40, groups)
    kinds = [rng.uniform(0, 200, shape), 10 ** rng.uniform(-4, 9, shape), rng.integers(1, 9, shape)]
    mean_snr = np.concatenate([*kinds, 50 + rng.random(shape)]).astype(np.float32)
    rate = rng.choice([1e-12, 1e-4, 0.02, 0.2, 1], len(mean_snr)).astype(np.float32)
    found, best = (f(mean_snr, rate, count) for f in (cdi.optimal, cdi.exhaustive))
    assert found.proven.all()
    costs = (cdi.log_success(x.take(mean_snr), rate) for x in (found, best))
    np.testing.assert_allclose(*costs, rtol=2e-6)


@pytest.mark.slow
def test_aoius_in_tiles_takes_the_course_that_each_draw_takes_alone():
    mean_snr, rate, mask = (np.concatenate([x] * 37) for x in varied_groups())
    tiled = aoius(mean_snr, rate, 4, mask=mask, max_iterations=5)
    alone = aoius(mean_snr[:300], rate[:300], 4, mask=mask[:300], max_iterations=5)
    assert len(set(alone.iterations.tolist())) > 3
    np.testing.assert_array_equal(tiled.order[:300], alone.order)
    np.testing.assert_allclose(tiled.history[:300], alone.history, rtol=1e-5)


def test_aoius_takes_free_equals_and_never_one_group_twice():
    """Every zero of h is nearer to the four strongest groups, which are equal, than to the rest."""
    mean_snr = np.random.default_rng(7).permuted(
        np.tile([90.0] * 4 + [0.5, 0.5, 0.4, 0.3], (20, 1)), axis=1
    )
    found = aoius(mean_snr, 0.1, 3)
    assert np.all(found.take(mean_snr) == 90)
    assert np.all(np.diff(found.order) > 0)


def test_aoius_starts_from_the_strongest_group_and_any_others_alike():
    mean_snr, present = np.float32([5, 9, 70, 30, 2, 90, 40]), np.arange(7) % 4 != 1
    starts = aoius(np.tile(mean_snr, (6000, 1)), 0.1, 3, mask=present, max_iterations=0).order
    orders, times = np.unique(starts, axis=0, return_counts=True)
    assert {*map(tuple, orders)} == {(2, *x) for x in itertools.combinations((6, 3, 0, 4), 2)}
    assert stats.chisquare(times).pvalue > 1e-3


@pytest.mark.slow
def test_7000_groups_reach_the_relaxed_bound():
    mean_snr = np.random.default_rng(3).uniform(0, 200, (3, 7000)).astype(np.float32)
    mean_snr[:, 0] = 200
    papers = aoius(mean_snr, 0.02, 15)
    for found in (papers, cdi.select(mean_snr, 0.02, 15)):
        assert np.all((found.outage > 0.3183226 * (1 - 1e-6)) & (found.outage < 0.3183226 * 1.001))
    assert papers.converged.all()
    np.testing.assert_allclose(papers.history[:, -1], papers.outage, rtol=1e-5)
    assert np.all(aoius(mean_snr, 0.02, 15, delta=0.01).iterations < papers.iterations)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_an_aoius_iteration_is_the_papers():
    """The oracle finds each zero of h by minimising the outage along that coordinate."""
    mean_snr = -np.sort(-np.random.default_rng(4).uniform(0, 200, (30, 25)))
    starts, ends = (aoius(mean_snr, 0.05, 5, max_iterations=n) for n in (0, 1))
    assert not ends.converged.any()
    for means, start, end in zip(mean_snr, starts.order.tolist(), ends.order.tolist(), strict=True):
        ranks = [*start, 25]
        for k in range(1, 5):

            def along(log_mean, k=k, others=means[ranks[:5]]):
                return oracle.cost(np.where(np.arange(5) == k, np.exp(log_mean), others), 0.05)

            zero = np.exp(-minimize_scalar(along, bounds=(-9, 9), options={"xatol": 1e-9}).x)
            between = np.arange(ranks[k - 1] + 1, ranks[k + 1])
            ranks[k] = between[np.abs(1 / means[between] - zero).argmin()]
        assert end == ranks[:5]


def enumerated_outage(mean_snr, rate, count):
    needed = np.expm1(count * rate * np.log(2)) / 300
    passed = fading_oracle.cdf_and_sf(0.063, 0.739, 8.97e-4, needed)[1]
    return 1 - passed * (1 - oracle.least_outage(mean_snr, rate, count))


@pytest.mark.parametrize(
    ("exact", "search_limit"), [(False, 64), pytest.param(True, 5, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_the_most_users_that_meet_a_target(exact, search_limit):
    mean_snr = np.random.default_rng(5).uniform(0, 200, 8).astype(np.float32)
    least = np.array([enumerated_outage(mean_snr, 0.05, count) for count in range(1, 9)])
    targets = np.float32([1e-5, 0.002, 0.03, 0.1, 0.2, 0.9])
    options = {"exact": exact, "search_limit": search_limit}
    found = cdi.max_scheduled(mean_snr, 0.05, targets, channel.HEAVY, 300, **options)
    expected = np.minimum((least[None] <= targets[:, None]).sum(1), search_limit)
    assert found.num_scheduled.tolist() == expected.tolist()
    assert found.capped.tolist() == (expected == search_limit).tolist()
    np.testing.assert_allclose(found.outage, np.append(0, least)[expected], rtol=1e-4)


@pytest.mark.slow
def test_the_highest_rate_that_meets_a_target_and_its_gradient():
    mean_snr = np.random.default_rng(6).uniform(0, 200, 8).astype(np.float32)

    def highest(targets):
        return cdi.max_rate(mean_snr, 3, targets, channel.HEAVY, 300).rate

    targets = np.float32([1e-8, 0.01, 0.5])
    rates, slopes = jax.jvp(highest, (targets,), (np.ones(3, np.float32),))
    for rate, slope, target in zip(rates.tolist(), slopes.tolist(), targets, strict=True):
        assert enumerated_outage(mean_snr, rate, 3) == pytest.approx(target, rel=1e-4)
        rise = enumerated_outage(mean_snr, rate * 1.001, 3) - enumerated_outage(mean_snr, rate, 3)
        assert slope == pytest.approx(0.001 * rate / rise, rel=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *[(lambda s=s: s([1, 2], 0.1, 3), "num_scheduled is 3.*only 2 groups") for s in SELECTORS],
        (lambda: cdi.select([1, 2], 0.1, 2, mask=[True, False]), "only 1 groups"),
        (lambda: cdi.select([1, 0], 0.1, 1), r"mean_snr\[1\] is 0"),
        (lambda: cdi.select([1, 2], 0, 1), "rate must be positive"),
        (lambda: cdi.select([1, 2], 0.1, 0), "num_scheduled must be 1 or more"),
        (lambda: jax.jit(cdi.select)(np.ones(3), 0.1, 2), "make it static"),
        (lambda: cdi.exhaustive(np.ones(40), 0.1, 10), r"C\(40, 10\).*use optimal"),
        (lambda: cdi.optimal(np.ones(900), 0.1, 800), "use select"),
        (lambda: aoius([1, 2], 0.1, 2, delta=-1), "delta must be"),
        (lambda: cdi.max_scheduled([1, 2], 0.1, 1.5), "max_outage must be between 0 and 1"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("selector", [cdi.select, cdi.optimal, cdi.exhaustive])
def test_with_a_size_one_compilation_serves_every_k(selector):
    means = np.array([3.0, 150.0, 22.0, 80.0, 9.0, 41.0], np.float32)
    counts = np.array([1, 2, 4, 0, 5])
    found = jax.jit(lambda k: selector(means, 0.1, k, size=4))(counts)
    least = [oracle.least_outage(means, 0.1, count) for count in counts[:3]]
    np.testing.assert_allclose(found.outage, [*least, np.nan, np.nan], rtol=1e-5)
    assert (found.order >= 0).sum(1).tolist() == [1, 2, 4, 0, 0]


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        ([1, 2], {}, "or give size"),
        ([1, 3], {"size": 2}, "no more than size, 2"),
        ([1, 2], {"size": 4}, "size is 4, but there are only 3 groups"),
        (3, {"size": 3, "mask": [True, True, False]}, "more than the groups that mask leaves"),
    ],
)
def test_a_k_that_does_not_fit_its_size_is_refused(count, options, message):
    with pytest.raises(ValueError, match=message):
        cdi.select([9.0, 5.0, 1.0], 0.1, count, **options)


def test_with_a_key_for_each_draw_no_start_depends_on_the_batch():
    means, keys = np.geomspace(2, 200, 12), jax.random.split(jax.random.key(0), 4)

    def starts(keys, count):
        return cdi.aoius(keys, [means] * 4, 0.1, count, size=5, max_iterations=0).order

    first = np.asarray(starts(keys, 5))
    assert len({tuple(order) for order in first.tolist()}) == 4
    np.testing.assert_array_equal(starts(keys[::-1], 5), first[::-1])
    with pytest.raises(ValueError, match="one for each draw"):
        starts(keys[:3], 5)
