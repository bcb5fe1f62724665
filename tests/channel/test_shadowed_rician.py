import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats

from hstc_jax import channel
from hstc_jax.channel import ShadowedRician
from tests.oracles import fading as oracle

UNSTEADY = ShadowedRician(0.005, 0.6, 1.0)
FADINGS = [channel.HEAVY, channel.AVERAGE, channel.LIGHT, UNSTEADY]


@pytest.fixture(scope="module")
def reference():
    points = oracle.hard_points()
    values = np.array([(*oracle.cdf_and_sf(*row), oracle.log_pdf(*row)) for row in points])
    return points, values


@pytest.mark.usefixtures("float64")
@pytest.mark.optimised
def test_against_mpmath(reference):
    points, (cdf, sf, log_pdf) = reference[0], reference[1].T
    assert cdf.min() < 1e-12
    assert sf.min() < 1e-12
    for dtype, tolerance in (("float64", 1e-10), ("float32", 1e-4)):
        *parameters, x = points.astype(dtype).T
        fading = ShadowedRician(*parameters)
        assert fading.cdf(x).dtype == dtype
        np.testing.assert_allclose(fading.cdf(x)[cdf > 1e-14], cdf[cdf > 1e-14], rtol=tolerance)
        np.testing.assert_allclose(fading.sf(x)[sf > 1e-14], sf[sf > 1e-14], rtol=tolerance)
        np.testing.assert_allclose(fading.log_pdf(x), log_pdf, atol=tolerance, rtol=tolerance / 100)


def test_published_values():
    fading = jax.tree.map(lambda *values: np.array(values)[:, None], *FADINGS)
    expected = [
        [0.0536694225350912, 0.999999856920953],
        [0.00161459817085287, 0.883666368354171],
        [0.000559341672155967, 0.703052935834532],
        [0.0284676310020792, 0.844123058402976],
    ]
    np.testing.assert_allclose(fading.cdf([0.007, 2]), expected, rtol=3e-6)


def test_the_ends_of_the_range_have_values_and_finite_gradients():
    x = jnp.array([-jnp.inf, -1, 0, 1e-30, 1e4, 1e30, jnp.inf])
    fading = ShadowedRician(*jnp.broadcast_to(jnp.array([[0.1], [2.0], [0.0]]), (3, 7)))
    cdf, back = jax.vjp(ShadowedRician.cdf, fading, x)
    np.testing.assert_allclose(cdf, [0, 0, 0, 5e-30, 1, 1, 1], rtol=1e-6)
    by_fading, by_x = back(jnp.ones(7))
    assert np.isfinite(jax.tree.leaves(by_fading)).all()
    np.testing.assert_allclose(by_x, [0, 0, 5, 5, 0, 0, 0], rtol=1e-6)
    log_pdf = [-np.inf, -np.inf, np.log(5), np.log(5), np.log(5) - 5e4, -5e30, -np.inf]
    np.testing.assert_allclose(fading.log_pdf(x), log_pdf, rtol=1e-6)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_the_cdf_has_the_density_as_its_slope_and_true_gradients():
    x = jnp.array([0.01, 0.4, 0.9, 3.0])
    fading = jax.tree.map(lambda *values: jnp.array(values), *FADINGS)
    slope = jax.jvp(fading.cdf, (x,), (jnp.ones(4),))[1]
    np.testing.assert_allclose(slope, np.exp(fading.log_pdf(x)), rtol=1e-9)
    check_grads(ShadowedRician.log_pdf, (fading, x), 1, ["rev"], eps=1e-7)


def test_an_inaccurate_value_is_refused():
    fading = ShadowedRician(1e-12, 1e12, 1.0)
    with pytest.raises(ValueError, match="cannot be computed accurately in float32"):
        fading.cdf(0.99999)
    assert np.isnan(jax.jit(fading.cdf)(0.99999))


@pytest.mark.optimised
@pytest.mark.slow
def test_samples_pass_kolmogorov_smirnov_and_a_numpy_sampler():
    rng = np.random.default_rng(0)
    for seed, fading in enumerate([*FADINGS, ShadowedRician(0.5, 3.0, 0.0)]):
        drawn = np.asarray(fading.sample(jax.random.key(seed), 100_000))
        assert stats.kstest(drawn, fading.cdf).pvalue > 0.01
        other = oracle.sample(rng, fading.b0, fading.m, fading.omega, 400_000)
        assert stats.ks_2samp(drawn, other).pvalue > 0.01


@pytest.mark.slow
def test_sample_gradients_match_the_moments():
    """E|h|⁴ = Ω²(1 + 1/m) + 8·b0·Ω + 8·b0²."""
    fading = ShadowedRician(jnp.array([0.1, 0.1]), jnp.array([1.5, 1.5]), jnp.array([1.0, 0.0]))
    gradient = jax.grad(lambda f: (f.sample(jax.random.key(0), 400_000) ** 2).mean(0).sum())(fading)
    np.testing.assert_allclose(gradient.b0, [9.6, 1.6], rtol=0.02)
    np.testing.assert_allclose(gradient.m, [-1 / 1.5**2, 0], rtol=0.03)
    assert gradient.omega[0] == pytest.approx(2 * (1 + 1 / 1.5) + 0.8, rel=0.02)
    assert np.isfinite(gradient.omega[1])


def test_the_elevation_fit():
    fading = ShadowedRician.from_elevation([20, 40])
    at_40 = [fading.b0[1], fading.m[1], fading.omega[1]]
    np.testing.assert_allclose(at_40, [0.030029, 2.142224, 0.710112], rtol=2e-5)
    assert fading.mean[1] == pytest.approx(2 * 0.030029 + 0.710112, rel=1e-5)
    with pytest.raises(ValueError, match=r"20 to 80 degrees.*is 85"):
        ShadowedRician.from_elevation(85)
    assert np.isnan(jax.jit(lambda angle: ShadowedRician.from_elevation(angle).mean)(10.0))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ((0, 1, 1), "b0 must be positive"),
        ((1, -1, 1), "m must be positive"),
        ((1, 1, -0.1), "omega must be finite and not negative"),
        (([1, 2], [1, 2, 3], 1), "do not broadcast"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        ShadowedRician(*parameters)
