import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from hstc_jax import cdi, channel
from tests.oracles import fading as fading_oracle
from tests.oracles import outage as oracle


def test_the_worked_example():
    value, gradient = jax.value_and_grad(cdi.first_hop_outage)(jnp.array([200.0, 50, 10]), 0.1)
    assert value == pytest.approx(0.0439543737513, rel=1e-6)
    np.testing.assert_allclose(gradient, [-1.0428927e-4, 3.8059884e-5, 1.0228004e-3], rtol=3e-6)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("users", [4, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 20))])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-4)])
@pytest.mark.optimised
def test_first_hop_against_mpmath(users, dtype, tolerance):
    rng = np.random.default_rng(users)
    mean_snr = -np.sort(-(10 ** rng.uniform(-1, 6, (60, users)))).astype(dtype)
    rate = np.geomspace(1e-14, 8, 60).astype(dtype)
    logs = [oracle.log_success(*row) for row in zip(mean_snr, rate, strict=True)]
    expected = np.array([oracle.outage(*row) for row in zip(mean_snr, rate, strict=True)])
    assert expected.min() < 1e-12
    np.testing.assert_allclose(cdi.first_hop_outage(mean_snr, rate), expected, rtol=tolerance)
    in_range = np.array(logs, float) > -1e36
    found = cdi.log_success(mean_snr, rate)
    np.testing.assert_allclose(found[in_range], np.array(logs, float)[in_range], rtol=tolerance)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-4)])
def test_both_hops_and_each_user_against_mpmath(dtype, tolerance):
    mean_snr = np.array([3e4, 200, 7], dtype)
    rate = np.geomspace(1e-13, 3, 24).astype(dtype)
    first = np.array([[oracle.outage(mean_snr, r, k) for k in (1, 2, 3)] for r in rate])
    thresholds = np.expm1(3 * rate.astype(float) * math.log(2)) / 50
    second = np.array([fading_oracle.cdf_and_sf(0.126, 10.1, 0.835, x)[0] for x in thresholds])
    total = first + (1 - first) * second[:, None]
    link = (channel.AVERAGE, 50)
    np.testing.assert_allclose(cdi.second_hop_outage(*link, rate, 3), second, rtol=tolerance)
    np.testing.assert_allclose(cdi.outage(mean_snr, rate, *link), total[:, -1], rtol=tolerance)
    np.testing.assert_allclose(cdi.user_outage(mean_snr, rate, *link), total, rtol=tolerance)


def test_a_mask_leaves_users_out_of_both_hops():
    mean_snr = np.float32([[200, np.nan, 50, 10], [0, 80, -1, 4], [9, 9, 9, 9]] * 2)
    mask = np.array([[1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]] * 2, bool)
    link = (channel.HEAVY, 1000.0)
    expected = []
    for row, present in zip(mean_snr[:2], mask, strict=False):
        needed = (2 ** (0.1 * present.sum()) - 1) / 1000
        passed = fading_oracle.cdf_and_sf(0.063, 0.739, 8.97e-4, needed)[1]
        expected.append(1 - passed * (1 - oracle.outage(row[present], 0.1)))
    value, back = jax.vjp(lambda means: cdi.outage(means, 0.1, *link, mask=mask), mean_snr)
    np.testing.assert_allclose(value, [*expected, 0] * 2, rtol=1e-5)
    np.testing.assert_array_equal(back(jnp.ones(6))[0] != 0, mask)
    by_user = cdi.user_outage(mean_snr, 0.1, *link, mask=mask)
    np.testing.assert_allclose(by_user[:, -1], value, rtol=1e-5)
    assert np.all(by_user[~mask] == 0)


def everything(function):
    def of_one_vector(x):
        return function(x[:3], x[3], channel.ShadowedRician(*x[4:7]), x[7])

    return of_one_vector


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_gradients_and_hessians_in_every_argument_match_finite_differences():
    outage = everything(cdi.outage)
    gradient, hessian = jax.jit(jax.grad(outage)), jax.jit(jax.hessian(outage))
    value = jax.jit(outage)
    for power in (1000.0, 2.0, 0.3):  # the series, and both tails of the inversion
        x = np.array([200.0, 50, 10, 0.2, 0.126, 10.1, 0.835, power])
        steps = 1e-5 * np.diag(x)
        for exact, lower in ((gradient, value), (hessian, gradient)):
            central = [(lower(x + h) - lower(x - h)) / (2 * h.sum()) for h in steps]
            np.testing.assert_allclose(exact(x), central, rtol=2e-5, atol=1e-11)

    # One-sided at the edges: no line of sight, and a zero threshold.
    for edge in (3, 6):
        x = np.array([200.0, 50, 10, 0.2, 0.126, 10.1, 0.835, 2.0])
        x[edge], step = 0, 1e-8 * np.eye(8)[edge]
        for exact, lower in ((gradient, value), (hessian, gradient)):
            forward = (lower(x + step) - lower(x)) / 1e-8
            np.testing.assert_allclose(exact(x)[edge], forward, rtol=1e-4, atol=1e-7)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("function", [cdi.log_success, cdi.user_outage])
def test_forward_and_reverse_gradients_of_the_first_hop(function):
    mask = np.array([True, False, True, True])
    arguments = (jnp.array([[200.0, 1, 50, 10], [5, 1, 5, 5]]), jnp.array(0.3))
    check_grads(lambda means, rate: function(means, rate, mask=mask), arguments, 1)


@pytest.mark.parametrize("function", [cdi.outage, lambda *x: cdi.user_outage(*x).sum()])
@pytest.mark.slow
def test_float32_gradients_are_finite_at_every_edge(function):
    usual = np.float32([200, 50, 10, 0.2, 0.126, 10.1, 0.835, 100])
    edges = [(3, 0), (3, 1e-20), (3, 30), (3, 50), (3, 500), (6, 0), (7, np.inf), (7, 1e-10)]
    edges += [(slice(3), 5), (slice(3), 1e12), (slice(3), 1e-12), (5, 200), (5, 0.3), (4, 1e-4)]
    points = np.tile(usual, (len(edges), 1))
    for point, (index, value) in zip(points, edges, strict=True):
        point[index] = value
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(everything(function))))(points)
    assert np.isfinite(values).all()
    assert [
        edge for edge, g in zip(edges, gradients, strict=True) if not np.isfinite(g).all()
    ] == []


def test_log_success_keeps_a_gradient_where_the_outage_rounds_to_1():
    x = jnp.array([20.0, 5, 1, 4.0, 0.063, 0.739, 8.97e-4, 10.0])
    assert oracle.outage(x[:3], 4) == 1
    gradient = jax.jit(jax.grad(everything(cdi.log_success)))(x)
    slope = (oracle.log_success([20.001, 5, 1], 4) - oracle.log_success([19.999, 5, 1], 4)) / 0.002
    assert gradient[0] == pytest.approx(float(slope), rel=1e-5)
    decay = 0.739 / (0.126 * 0.739 + 8.97e-4)
    assert gradient[7] == pytest.approx(decay * 4095 / 100, rel=1e-3)


def test_a_bad_traced_value_spoils_its_own_element_only():
    mean_snr = np.float32([[9, 3], [9, 0], [-9, 3], [9, np.inf], [9, 3], [9, 3]])
    rate = np.float32([0.1, 0.1, 0.1, 0.1, -1, np.nan])
    for function in (cdi.first_hop_outage, cdi.log_success, cdi.user_outage):
        spoilt = np.isnan(jax.jit(function)(mean_snr, rate)).reshape(6, -1)
        assert spoilt.all(1).tolist() == spoilt.any(1).tolist() == [False] + [True] * 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mean_snr": [3, 0]}, r"mean_snr must be positive.*\[1\] is 0"),
        ({"mean_snr": [3, 0], "mask": [True, True]}, r"mean_snr\[1\] is 0"),
        ({"rate": -1}, "rate must be finite and not negative"),
        ({"relay_power": 0}, "relay_power must be positive"),
        ({"relay_power": None}, "together"),
        ({"fading": "heavy"}, "channel.HEAVY"),
        ({"mask": [1, 0]}, "booleans"),
        ({"mask": [True]}, "mask has shape"),
        ({"rate": [1, 2], "relay_power": [1, 2, 3]}, r"rate \(2,\), relay_power \(3,\)"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    usual = {"mean_snr": [3, 1], "rate": 1, "fading": channel.HEAVY, "relay_power": 10}
    with pytest.raises(ValueError, match=message):
        inspect.unwrap(cdi.outage)(**usual | arguments)  # as users get it, with no type checker
