"""Outage with unequal targets, an imperfect receiver, or Nakagami users."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hstc_jax import cdi, channel
from hstc_jax.channel import Nakagami, Rician
from hstc_jax.sic import Receiver
from tests.oracles import outage as oracle

MEANS = [200, 50, 10]
PRECISIONS = (("float64", 1e-10), ("float32", 1e-4))


@pytest.mark.usefixtures("float64")
def test_reference_values():
    weights = np.array([[1, 1, 1], [3, 1, 0.5]] * 2 + [[1] * 3, [1] * 3, [10] * 3])
    receiver = Receiver([0, 0, 0.01, 0.05, 1, 0, 0.5], np.eye(7)[3] * 0.01, np.eye(7)[5] * 0.01)
    found = cdi.user_outage(MEANS, 0.1, rate_weights=weights, receiver=receiver)
    last = [0.0439543737513, 0.0850292595935, 0.0640686123992, 0.150359436273, 0.762319556242]
    np.testing.assert_allclose(found[:, -1], [*last, 0.0666869130463, 1], rtol=1e-11)
    first = [0.0214911034168, 0.0665097965084, 0.0214911034168, 0.0672726599899, 0.0214911034168]
    np.testing.assert_allclose(found[[0, 1, 2, 3, 4, 6], 0], [*first, 0.241895253948], rtol=1e-11)

    means, law = [MEANS, MEANS, [2e4, 500, 30]], Nakagami([[2], [4], [4]])
    found = cdi.outage(means, [0.1, 0.1, 0.02], user_fading=law)
    np.testing.assert_allclose(found, [0.00201024305794, 7.06528889479e-6, 1.9578114279e-11], 1e-10)


def random_uplinks(rows, count, rates):
    """As float32 numbers: means, mostly falling; rates; weights; and who is present."""
    rng = np.random.default_rng(count)
    means = -np.sort(-(10 ** rng.uniform(0, 5, (rows, count)))) * rng.uniform(0.3, 3, (rows, count))
    present = (rng.random((rows, count)) < 0.8) | (np.arange(count) == count // 2)
    arrays = means, np.geomspace(*rates, rows), 10 ** rng.uniform(-1, 0.5, (rows, count))
    return *(np.float32(x).astype(float) for x in arrays), present


def assert_close(found, exact, tolerance):
    exact = np.broadcast_to(exact, found.shape)
    np.testing.assert_allclose(found[exact > 1e-14], exact[exact > 1e-14], rtol=tolerance)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("count", "copies"),  # a large batch takes the written-out recursion
    [(4, 1), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(17, 1), (5, 140)])],
)
def test_rayleigh_users_against_mpmath(count, copies):
    means, rates, weights, present = random_uplinks(600 // count, count, (1e-15, 3))
    rng = np.random.default_rng(0)
    flaws = np.float32(
        10 ** rng.uniform(-6, 0, (3, len(means))) * (rng.random((3, len(means))) < 0.6)
    )
    targets = rates[:, None] * weights
    exact = np.array(
        [
            [oracle.with_receiver(mean[here], target[here], *flaw, noise) for noise in (1, 0)]
            for mean, target, here, flaw in zip(means, targets, present, flaws.T, strict=True)
        ]
    )
    assert (exact[:, 0].min() < 1e-11, exact.max()) == (True, 1)
    for dtype, tolerance in PRECISIONS:
        given = np.where(present, means, np.nan).astype(dtype), np.tile(rates, (copies, 1))
        model = {"rate_weights": weights * present, "receiver": Receiver(*flaws), "mask": present}
        assert_close(cdi.outage(*given, **model), exact[:, 0], tolerance)
        assert_close(cdi.outage_floor(*given, **model), exact[:, 1], tolerance)


@pytest.mark.usefixtures("float64")
def test_a_lone_strong_users_distortion_cancels_no_digits():
    model = {"receiver": Receiver(0.5, 0.25), "rate_weights": [1.0]}
    exact = oracle.with_receiver([2.0**40], [1], 0.5, 0.25)
    assert cdi.outage(np.float32([2**40]), 1, **model) == pytest.approx(exact, rel=1e-6, abs=0)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("count", "most"),
    [(3, 4), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(10, 5), (2, 32)])],
)
def test_nakagami_users_against_mpmath(count, most):
    means, rates, weights, present = random_uplinks(
        150 // count, count, (1e-13 ** (1 / most) / 10, 12)
    )
    shapes = np.random.default_rng(0).integers(1, most + 1, means.shape)
    shapes[::2] = most
    rows = list(zip(means, rates[:, None] * weights, shapes, present, strict=True))
    exact = np.array([oracle.nakagami(*(x[row[3]] for x in row[:3])) for row in rows])
    assert (exact[:, 0].min() < 1e-12, exact.max() > 0.99) == (True, True)
    for dtype, tolerance in PRECISIONS:
        given = means.astype(dtype), rates
        model = {"rate_weights": weights, "user_fading": Nakagami(shapes, 3.0), "mask": present}
        assert_close(cdi.outage(*given, **model), exact[:, 0], tolerance)
        assert_close(cdi.outage_floor(*given, **model), exact[:, 1], tolerance)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_each_users_outage_and_the_second_hop_with_weights():
    weights, present = np.array([3, 9, 1, 0.5]), np.array([True, False, True, True])
    means, link = [200, 1, 50, 10], (channel.HEAVY, 100.0)
    second = channel.HEAVY.cdf((2**0.45 - 1) / 100)
    np.testing.assert_allclose(
        cdi.second_hop_outage(*link, 0.1, [3, 0], rate_weights=[3, 1, 0.5, 0]), [second, 0], 1e-12
    )
    targets = np.tril([0.3, 0.1, 0.05])
    for model, first in [
        (
            {"receiver": Receiver(0.05, 0.01, 0.001)},
            lambda x: oracle.with_receiver(MEANS, x, 0.05, 0.01, 0.001),
        ),
        (
            {"user_fading": Nakagami([2, 2, 3, 1])},
            lambda x: oracle.nakagami(MEANS, x, [2, 3, 1])[0],
        ),
    ]:
        found = cdi.user_outage(means, 0.1, *link, mask=present, rate_weights=weights, **model)
        expected = [1 - (1 - first(row)) * (1 - second) for row in targets]
        np.testing.assert_allclose(found, np.insert(expected, 1, 0), rtol=1e-10)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_the_floor_is_the_limit_of_the_outage_and_keeps_the_second_hop():
    for model in ({}, {"receiver": Receiver(0.01, 0.01, 0.01)}):
        floor = cdi.outage_floor(MEANS, 0.1, channel.HEAVY, 100.0, **model)
        strong = cdi.outage(np.multiply(MEANS, 1e12), 0.1, channel.HEAVY, 100.0, **model)
        assert floor == pytest.approx(float(strong), rel=1e-9)


@pytest.mark.slow
def test_log_success_keeps_its_value_where_the_outage_rounds_to_1():
    found = cdi.log_success([[0.5, 1e-3], [0.5, 1e-3]], 1.0, user_fading=Nakagami([[1], [2]]))
    assert found[0] == pytest.approx(float(oracle.log_success([0.5, 1e-3], 1.0)), rel=1e-6)
    assert -2010 < found[1] < -1990


@pytest.mark.parametrize(
    "function",
    [
        cdi.outage,
        pytest.param(
            lambda *given, **model: (
                cdi.estimate_outage(jax.random.key(0), *given, trials=9, **model).estimate
            ),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_hopeless_receiver_gives_1_with_finite_gradients(function):
    receiver = Receiver(*np.float32([[0.5, 1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 1]]))
    given = np.float32(MEANS), np.float32([1, 1, 1, 1, 500, 0]), np.ones(3, np.float32), receiver
    found, back = jax.vjp(lambda a, b, w, r: function(a, b, rate_weights=w, receiver=r), *given)
    assert found.tolist() == [1] * 5 + [0]
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(back(jnp.ones(6))))


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_one_sided_slopes_at_a_perfect_receiver_and_at_a_rate_of_0():
    slopes = jax.grad(lambda x: cdi.outage(MEANS, 0.1, receiver=x))(Receiver())
    steps = [oracle.with_receiver(MEANS, [0.1] * 3, *x) for x in np.eye(4, 3) * 1e-9]
    np.testing.assert_allclose(
        jax.tree.leaves(slopes), np.subtract(steps[:3], steps[3]) / 1e-9, 1e-5
    )
    slope = jax.grad(lambda x: cdi.outage(MEANS, x, user_fading=Nakagami([1, 2, 1])))(0.0)
    assert slope == pytest.approx(
        oracle.nakagami(MEANS, [1e-10] * 3, [1, 2, 1])[0] / 1e-10, rel=1e-7
    )


@pytest.mark.slow
def test_each_users_outage_in_a_large_batch_with_weights_alone():
    found = cdi.user_outage(MEANS, np.full(2**14, 0.1), rate_weights=[3, 1, 0.5])
    expected = [oracle.with_receiver(MEANS, x) for x in np.tril([0.3, 0.1, 0.05])]
    np.testing.assert_allclose(found[-1], expected, rtol=1e-5)


def test_a_law_or_receiver_that_changes_nothing_still_gives_its_batch():
    plain = float(cdi.outage(MEANS, 0.1))
    found = cdi.outage(MEANS, 0.1, user_fading=Nakagami(1, [[1], [2]]))
    np.testing.assert_allclose(found, [plain] * 2, rtol=1e-6)
    shaped = jax.eval_shape(
        lambda: cdi.outage(MEANS, 0.1, user_fading=Nakagami(2), receiver=Receiver([0, 0]))
    )
    assert shaped.shape == (2,)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"rate_weights": [1, -1, 1]}, r"rate_weights must be positive.*\[1\] is -1"),
        ({"rate_weights": [1, 1, 0], "mask": [False, True, True]}, r"rate_weights\[2\] is 0"),
        ({"rate_weights": [1, 1]}, r"each of the 3 users.*\(2,\)"),
        ({"user_fading": Nakagami([1, 2])}, "its last axis is for the 3 users"),
        ({"user_fading": Nakagami(2.5)}, r"m is 2\.5; use cdi\.estimate_outage"),
        ({"user_fading": Nakagami(33)}, r"up to 32, but m is 33; use cdi\.estimate_outage"),
        ({"user_fading": Rician(3)}, r"Rician users have none; use cdi\.estimate_outage"),
        ({"user_fading": Nakagami(2), "receiver": Receiver(0.1)}, "imperfect.*estimate_outage"),
    ],
)
def test_what_has_no_closed_form_or_makes_no_sense_is_named(model, message):
    for function in (cdi.outage, cdi.user_outage, cdi.log_success, cdi.outage_floor):
        with pytest.raises(ValueError, match=message):
            function(MEANS, 0.1, **model)
    with pytest.raises(ValueError, match=message):
        cdi.select(MEANS, 0.1, 2, **model)


def test_a_number_is_no_receiver():
    with pytest.raises(ValueError, match="receiver must be a Receiver"):
        cdi.select(MEANS, 0.1, 2, receiver=0.1)


def test_a_slope_that_the_nakagami_form_lacks_is_refused():
    with pytest.raises(ValueError, match=r"m is traced.*estimate_outage"):
        jax.grad(lambda m: cdi.outage(MEANS, 0.1, user_fading=Nakagami(m)))(2.0)
    with pytest.raises(ValueError, match=r"traced.*estimate_outage"):
        jax.grad(lambda x: cdi.outage(MEANS, 0.1, user_fading=Nakagami(2), receiver=x))(Receiver())
