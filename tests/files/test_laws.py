"""Which law a fit names, and how often it warns. Samples come from NumPy and SciPy."""

import numpy as np
import pytest
from scipy import stats

from hstc_jax import channel, files
from hstc_jax.files import _fitting, _laws
from tests.oracles import fading as oracle

ROUNDINGS = {
    "exact": lambda x: x,
    "whole dB": lambda x: 10 ** (np.round(10 * np.log10(x)) / 10),
    "two decimals": lambda x: np.round(x, 2),
}


def rician(k):
    return stats.ncx2(2, 2 * k, scale=0.5 / (1 + k))


@pytest.mark.parametrize(
    ("fit", "family", "truth"),
    [(_laws.nakagami, lambda m: stats.gamma(m, scale=1 / m), 2.5), (_laws.rician, rician, 6)],
)
def test_a_law_is_scipys_at_its_most_likely_shape(fit, family, truth):
    x = family(truth).rvs(2000, random_state=0)
    law, relative = fit(3 * x / x.mean()), x / x.mean()
    (shape,) = law.parameters.values()
    found, *nearby = (family(shape * f).logpdf(relative).sum() for f in (1, 0.99, 1.01))
    assert law.log_likelihood == pytest.approx(found - len(x) * np.log(3))
    assert found > max(nearby)
    np.testing.assert_allclose(law.cdf(3 * relative), family(shape).cdf(relative), rtol=1e-8)


def warns(snr, group):
    relative, _ = _fitting.over_their_means(snr, group)
    return bool(_laws.misfits(_laws.rayleigh(relative.values), relative))


@pytest.mark.parametrize("rounding", ["exact", "whole dB"])
@pytest.mark.parametrize(("groups", "each"), [(1, 30), (6, 100), (300, 30), (1, 5000)])
def test_rayleigh_groups_seldom_get_a_warning(groups, each, rounding):
    rng, group = np.random.default_rng(groups), np.arange(groups).repeat(each)
    means = 10 ** rng.uniform(0, 3, groups)[group]
    assert sum(warns(ROUNDINGS[rounding](rng.exponential(means)), group) for _ in range(200)) <= 10


@pytest.mark.parametrize("deep_fades", [0, 1e-2])
def test_a_lower_tail_that_is_missing_or_too_deep_gets_one(deep_fades):
    snr = np.random.default_rng(0).exponential(1, 1000)
    faded = snr < 0.02
    snr = np.concatenate([snr[~faded], snr[faded] * deep_fades if deep_fades else []])
    relative = _laws.ranked(snr)
    (warning,) = _laws.misfits(_laws.rayleigh(snr), relative)
    assert "the lower tail" in warning
    assert ("understates" if deep_fades else "overstates") in warning


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("link", [channel.HEAVY, channel.AVERAGE], ids=["heavy", "average"])
def test_a_links_own_law_seldom_gets_a_warning(link, rounding):
    """A fit takes seconds, and lies nearer to the samples than the truth does."""
    rng, grid = np.random.default_rng(0), np.concatenate([[0], np.geomspace(1e-7, 20, 2000)])
    table = np.asarray(link.cdf(grid))
    law = _laws.Law("true", {}, 0, lambda x: np.interp(x, grid, table))
    draws = (oracle.sample(rng, link.b0, link.m, link.omega, 600) for _ in range(300))
    assert sum(bool(_laws.misfits(law, _laws.ranked(ROUNDINGS[rounding](x)))) for x in draws) <= 15


@pytest.mark.slow
def test_gains_that_were_rounded_to_0_do_not_inflate_small_outages():
    link = (0.063, 0.739, 8.97e-4)
    gain = oracle.sample(np.random.default_rng(1), *link, 2000).round(2)
    fitted = files.fit(files.Samples(gain)).table.iloc[0]
    found, true = (oracle.cdf_and_sf(*x, 1e-4)[0] for x in (fitted[["b0", "m", "omega"]], link))
    assert 0.5 < found / true < 2


@pytest.mark.parametrize(
    ("name", "law"),
    [("Rayleigh", stats.expon()), ("Nakagami", stats.gamma(3)), ("Rician", rician(5))],
)
def test_the_groups_law_is_named(name, law):
    group = np.arange(3000) % 3
    snr = law.rvs(3000, random_state=1) * 10**group
    fit = files.fit(files.Samples(snr, "user", group, np.array([*"abc"], object)))
    assert (fit.laws.law[0], fit.laws.fits[0]) == (name, True)
    assert fit.warnings == [] if name == "Rayleigh" else fit.warnings[-1].startswith(name)


@pytest.mark.parametrize("snr", [[3.0], [3.0] * 40], ids=["one sample", "a stuck receiver"])
def test_samples_with_no_spread_are_not_called_rayleigh(snr):
    fit = files.fit(files.Samples(np.array(snr), "user", np.zeros(len(snr), int), np.array(["a"])))
    assert fit.table.mean_snr_db[0] == pytest.approx(10 * np.log10(3))
    assert "Rayleigh" not in fit.laws.law[fit.laws.fits].tolist()
