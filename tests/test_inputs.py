"""What callers pass arrives unchanged, or is refused."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import xarray as xr
from jax.experimental import checkify

from hstc_jax import cdi, channel, csi, learn, sic
from hstc_jax.channel import ShadowedRician
from tests import calls
from tests.calls import KEY

MASKED = np.ma.masked_greater([9.0, 999, 5, 10, 7], 100)
ABSENT = MASKED.filled(0)
WIDE = [10**14 + i for i in range(5)]


def assert_equal(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, expected)


def test_a_masked_snr_is_an_absent_user():
    schedule = csi.gius(MASKED, 1.0)
    assert_equal(schedule, csi.gius(ABSENT, 1.0))
    assert_equal(schedule.take(MASKED), schedule.take(ABSENT))
    assert channel.fit_mean_snr(MASKED).mean_snr == 7.75
    assert_equal(sic.sinr([MASKED, list(MASKED)]), sic.sinr([ABSENT] * 2))
    assert_equal(csi.tdma(MASKED), csi.tdma(ABSENT))


def test_a_masked_mean_snr_is_an_absent_group():
    assert cdi.outage(MASKED, 0.1) == pytest.approx(float(cdi.outage([9, 5, 10, 7], 0.1)), rel=1e-6)
    both = cdi.outage(MASKED, 0.1, mask=[False] + [True] * 4)
    assert both == pytest.approx(float(cdi.outage([5, 10, 7], 0.1)), rel=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda: channel.from_db(MASKED),
        lambda: channel.fit_shadowed_rician(np.ma.concatenate([MASKED] * 5)),
        lambda: ShadowedRician(MASKED, 1, 1),
        lambda: csi.gius(ABSENT, MASKED),
        lambda: csi.gius(ABSENT, np.ma.masked),
        lambda: csi.gius(MASKED.data, 1.0).take(MASKED),
        lambda: cdi.theorem3_residual(MASKED, 1),
        lambda: learn.greedy_schedule(MASKED, ABSENT, 1),
    ],
)
def test_a_mask_is_refused_where_nothing_can_be_absent(call):
    with pytest.raises(ValueError, match="has masked entries"):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: csi.gius(ABSENT, 1.0).take(WIDE), r"int32: values\[0\] is 100000000000000"),
        (lambda: csi.gius(ABSENT, 1.0).take(np.uint64(WIDE)), "does not fit uint32"),
        (lambda: csi.gius(ABSENT, 1.0).take([1e60] * 5), "does not fit float32"),
        (lambda: cdi.Selection(jnp.array([1]), 0).take(WIDE), "does not fit int32"),
        (lambda: csi.gius(ABSENT, 1.0, num_scheduled=2**32 + 1), r"below 2\*\*31"),
        (lambda: learn.greedy_schedule(WIDE, ABSENT, 1), "scores does not fit float32"),
        (lambda: channel.to_db(1e-60), "x does not fit float32"),
        (lambda: channel.to_db(1e60), "x does not fit float32"),
        (lambda: channel.fit_mean_snr([1e-60, 1]), "snr does not fit float32"),
        (lambda: csi.gius([1e60], 1), "is inf in float32; use float64"),
    ],
)
def test_a_number_that_would_change_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.usefixtures("float64")
def test_wide_integers_stay_whole_with_x64_and_never_wrap():
    snr = ABSENT.astype(np.float32)
    assert csi.opportunistic(snr, 1.0).take(WIDE)[0] == WIDE[3]
    traced = jax.jit(lambda count: cdi.second_hop_outage(channel.HEAVY, 9.0, 0.1, count))
    assert np.isnan(traced(2**32 + 1))


def test_a_wide_index_is_no_user():
    env = learn.SlotEnv(5, 1.0, 20.0)
    *_, info = env.step(KEY, env.reset(KEY, [17, 10, 9, 7, 5])[1], np.int64(2**32))
    assert info["invalid_action"]
    chances = learn.log_probability(ABSENT, [17, 10, 9, 7, 5], 1, [[0], [2**32]])
    assert np.isfinite(chances).tolist() == [True, False]


class Tensor:
    """As much of PyTorch's as NumPy uses. Its dtype is not one of NumPy's."""

    dtype = object()

    def __init__(self, values, requires_grad=False):
        self._values, self._requires_grad = values, requires_grad

    def __array__(self, dtype=None, copy=None):
        if self._requires_grad:
            raise RuntimeError("Can't call numpy() on Tensor that requires grad")
        return self._values


def nullable(values):
    return (pd.Series if values.ndim == 1 else pd.DataFrame)(values).astype("Float64")


def big_endian(values):
    return values.astype(values.dtype.newbyteorder(">"))


FOREIGN = (Tensor, nullable, pd.array, xr.DataArray, big_endian, np.ma.asarray)


@pytest.mark.parametrize(
    "name", ["channel.ShadowedRician.cdf", "sic.power_split", "csi.gius", "cdi.first_hop_outage"]
)
def test_other_libraries_arrays_give_the_answer_for_their_numpy_form(name):
    function, arguments = calls.leaves_of(name), calls.arguments_of(name)
    for convert in FOREIGN:
        given = {
            k: convert(x) if x.ndim == 1 or convert is not pd.array else x
            for k, x in arguments.items()
        }
        assert_equal(function(given), function(arguments))


@pytest.mark.usefixtures("float64")
def test_another_librarys_float32_stays_float32():
    for convert in (Tensor, pd.DataFrame):
        assert sic.rates(convert(np.float32([[3, 1]]))).dtype == np.float32


@pytest.mark.parametrize(
    ("snr", "message"),
    [
        (Tensor(ABSENT, requires_grad=True), "snr cannot be read as an array.*requires grad"),
        (pd.Series([1, None], dtype="Int64"), r"snr\[1\] is nan"),
        (pd.DataFrame({"a": [1, None]}, dtype="Int64"), "snr must"),
        (pd.Series(["1", "2"]), "real numbers"),
        (np.timedelta64(3, "s") * np.ones(2, int), "real numbers"),
    ],
)
def test_what_holds_no_numbers_is_named(snr, message):
    with pytest.raises(ValueError, match=message):
        csi.gius(snr, 1.0)


def of_unequal_ranks(omega):
    return ShadowedRician(jnp.array([0.1, 0.2]), 1.0, omega)


@pytest.mark.parametrize(
    "batch",
    [
        lambda omega: jax.vmap(of_unequal_ranks)(omega),
        lambda omega: jax.lax.map(jax.jit(of_unequal_ranks), omega),
        lambda omega: jax.tree.map(lambda *x: np.stack(x), *map(of_unequal_ranks, omega)),
    ],
)
def test_a_law_that_gained_an_axis_keeps_its_fields_lined_up(batch):
    laws = batch(jnp.array([1.0, 2.0]))
    mean = np.array([[1.2, 1.4], [2.2, 2.4]])  # with m = 1 the gain is exponential
    np.testing.assert_allclose(laws.mean, mean, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(lambda x: x.mean)(laws), mean, rtol=1e-6)
    np.testing.assert_allclose(jax.vmap(lambda x: x.mean)(laws), mean, rtol=1e-6)
    np.testing.assert_allclose(cdi.second_hop_outage(laws, 1, 1, 1), -np.expm1(-1 / mean), 1e-5)


def test_a_law_of_unequal_ranks_keeps_its_fields_shapes_and_takes_in_axes():
    law, mean = of_unequal_ranks(1.0), jax.jit(lambda law: law.mean)
    assert jax.grad(lambda law: mean(law).sum())(law).omega.tolist() == 2
    axes = jax.tree.unflatten(jax.tree.structure(law), (0, None, None))
    np.testing.assert_allclose(jax.vmap(mean, (axes,))(law), [1.2, 1.4], rtol=1e-6)
    # The same shapes as a batch of those, but made whole, so compiled code must not be shared.
    whole = ShadowedRician(jnp.array([[0.1, 0.2]] * 2), jnp.ones(2), jnp.array([1.0, 2.0]))
    assert mean(jax.vmap(of_unequal_ranks)(whole.omega))[0, 1] == pytest.approx(1.4)
    assert mean(whole)[0, 1] == pytest.approx(2.4)


@pytest.mark.parametrize(
    "use",
    [
        lambda law: law.cdf(0.1),
        lambda law: law.sample(KEY),
        lambda law: law.mean,
        lambda law: cdi.outage([9.0], 1, law, 9),
        lambda law: cdi.simulate(KEY, [9.0], 1, law, 9, trials=9),
    ],
)
def test_a_law_that_an_optimiser_moved_out_of_range_is_named(use):
    law = optax.apply_updates(channel.HEAVY, jax.tree.map(lambda _: -1e-3, channel.HEAVY))
    with pytest.raises(ValueError, match=r"omega must be .* not negative, but it is -0\.000103"):
        use(law)


def test_environments_from_vmap_or_an_optimiser():
    batch = jax.vmap(lambda floor: learn.FairEnv([9, 5], 1, floor=floor))(jnp.array([1.0, 2]))
    np.testing.assert_allclose(batch.utility(np.zeros((2, 2))), np.log([1, 4]), atol=1e-6)
    with pytest.raises(ValueError, match=r"call it through jax\.vmap"):
        batch.reset(KEY)
    with pytest.raises(ValueError, match="rate must be positive"):
        jax.tree.map(lambda x: x - 2, learn.SlotEnv(3, 1, 20)).reset(KEY)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", calls.cases(["cdi.outage"]))
def test_under_strict_promotion_and_x64_results_follow_the_input(name):
    for dtype in (np.float32, np.float64):
        with jax.numpy_dtype_promotion("strict"):
            results = jax.eval_shape(calls.floats_of(name), calls.arguments_of(name, dtype))
        assert {leaf.dtype for leaf in results} <= {np.dtype(dtype)}


# docs/limits.md lists these.
NOT_UNDER_CHECKIFY = (
    "learn.greedy_fair",
    *("learn.greedy_schedule", "learn.sample_schedule", "learn.soft_schedule"),
)


@pytest.mark.parametrize("name", calls.cases(["learn.greedy_schedule", "csi.gius"]))
def test_checkify_takes_all_but_the_listed_functions(name):
    checked, arguments = checkify.checkify(calls.leaves_of(name)), calls.arguments_of(name)
    if name in NOT_UNDER_CHECKIFY:
        assert f"`{name}`" in (Path(__file__).parents[1] / "docs/limits.md").read_text("utf-8")
        with pytest.raises(ValueError, match="checkify-of-vmap-of-while"):
            jax.eval_shape(checked, arguments)
    else:
        assert isinstance(jax.eval_shape(checked, arguments)[0], checkify.Error)
