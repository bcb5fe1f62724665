import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.test_util import check_grads

from hstc_jax import cdi
from tests.oracles import outage as oracle

STRONGEST = np.array([[200.0], [0.5], [1e6]])
RATES = np.array([[0.02, 1e-4, 0.1, 0.4, 1.0]])
KNOWN = {5: 0.0320930826, 10: 0.1492683021, 15: 0.3183226024}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "count", [5, 10, 15, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 50))]
)
@pytest.mark.slow
def test_theorem_3_and_the_kkt_signs_hold(count):
    found = cdi.relaxed_optimum(STRONGEST, RATES, count)
    assert found.converged.all()
    residual = np.asarray(cdi.theorem3_residual(found.mean_snr, RATES))
    free = np.asarray(found.mean_snr < STRONGEST[..., None])
    assert np.all(found.mean_snr <= STRONGEST[..., None])
    assert np.abs(residual[free]).max() < 1e-8
    assert residual[~free].max() < 1e-8
    assert found.outage[0, 0] == pytest.approx(oracle.outage(found.mean_snr[0, 0], 0.02), rel=1e-12)
    if count in KNOWN:
        assert found.outage[0, 0] == pytest.approx(KNOWN[count], abs=1e-10)
        assert free[0, 0, 1] == (count == 5), "the constraint binds at K = 10 and 15"


@pytest.mark.usefixtures("float64")
def test_the_residual_is_the_slope_of_log_success_in_log_lambda():
    mean_snr = np.array([90.0, 70, 8, 5, 2])
    steps = np.exp(1e-6 * np.eye(5))
    slope = (oracle.cost(mean_snr * steps, 0.3) - oracle.cost(mean_snr / steps, 0.3)) / 2e-6
    residual = cdi.theorem3_residual(mean_snr, 0.3)
    np.testing.assert_allclose(residual[:-1], slope[:-1], rtol=1e-7)
    assert np.sign(residual[-1]) == np.sign(slope[-1])


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_lbfgs_finds_the_same_optimum():
    def loss(x):
        return -cdi.log_success(200 * jnp.exp(-x * x), 0.02)

    solver = optax.lbfgs()

    def step(carry, _):
        x, state = carry
        value, gradient = jax.value_and_grad(loss)(x)
        change, state = solver.update(gradient, state, x, value=value, grad=gradient, value_fn=loss)
        return (x + change, state), None

    start = jnp.linspace(0.5, 2, 10)
    (x, _), _ = jax.lax.scan(step, (start, solver.init(start)), length=150)
    found = cdi.relaxed_optimum(STRONGEST, RATES, 10)
    np.testing.assert_allclose(found.mean_snr[0, 0], 200 * np.exp(-x * x), rtol=1e-5)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_implicit_gradients_match_finite_differences():
    def solution(strongest, rate):
        found = cdi.relaxed_optimum(strongest, rate, 4)
        return found.mean_snr, found.outage

    arguments = (jnp.array([200.0, 2.0]), jnp.array([0.02, 0.5]))
    check_grads(solution, arguments, 1, ["rev"], eps=1e-6)


def test_float32_overflow_and_bad_traced_values():
    strongest, rate = np.float32([200, 200, -1, 200]), np.float32([0.02, 40, 0.02, 0])
    found = jax.jit(cdi.relaxed_optimum, static_argnums=2)(strongest, rate, 5)
    assert found.converged.tolist() == [True, False, False, False]
    np.testing.assert_allclose(found.outage, [KNOWN[5], 1, np.nan, np.nan], rtol=1e-6)
    np.testing.assert_allclose(found.mean_snr[0], [200, 86.277, 25.893, 7.771, 2.332], rtol=2e-4)
