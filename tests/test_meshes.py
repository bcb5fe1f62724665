"""Arrays on any mesh work. On an explicit one, as `jax.make_mesh` makes, they stay sharded."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from hstc_jax import cdi, channel, csi, learn, sweep
from tests import calls

SNR = np.random.default_rng(0).exponential(20, (4, 1200, 6)).astype(np.float32)
QUICK = ["csi.gius", "channel.sample_snr"]
# `batched_jit` shares out every batch, so one call is run for each way in which it does so. Every
# other call is traced.
RUN = (
    *QUICK,
    # by device: a formula, a part, a link's own law, a loop over the whole batch, complex numbers
    *("link.path_loss_db", "channel.ShadowedRician.cdf", "cdi.outage", "csi.exhaustive"),
    *("mimo.schedule", "system.System.schedule"),
    # with a key, whose draws must not depend on the device
    *("cdi.aoius", "cdi.estimate_outage", "mimo.estimate_outage"),
    *("system.System.decode", "system.System.simulate"),
    # by vmap, with fixed scores and with a user's function
    *("learn.sample_schedule", "learn.log_probability"),
)


@pytest.fixture
def mesh():
    return jax.make_mesh((2,), ("d",))


def on(mesh, arrays, *spec):
    return jax.device_put(arrays, NamedSharding(mesh, P(*spec)))


def moves_data(compiled):
    return re.findall(r"all-gather|all-to-all|collective-permute", compiled.as_text())


def assert_same(found, expected, *spec):
    for leaf, wanted in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(leaf, wanted, rtol=2e-5, atol=1e-6)
        assert tuple(jax.typeof(leaf).sharding.spec)[: len(spec)] == spec


@pytest.mark.parametrize("name", calls.cases(QUICK, calls.CALLS.keys() - RUN))
def test_a_sharded_batch_gives_the_same_answer_and_is_not_gathered(name, mesh):
    function, arguments = calls.leaves_of(name), calls.arguments_of(name)
    sharded = on(mesh, arguments, "d")
    # On a classic mesh the program is the plain one, which the compiler splits and we do not.
    expected = function(on(Mesh(mesh.devices, "d"), arguments, "d"))
    assert_same(function(sharded), expected, "d")
    if name in QUICK:
        assert_same(expected, function(arguments))
    with jax.set_mesh(mesh):
        lowered = jax.jit(function).lower(sharded)
    # Within shard_map nothing moves unless asked to. Elsewhere the compiler decides.
    assert "manual_computation" in lowered.as_text() or not moves_data(lowered.compile())


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "name", ["cdi.select", "csi.optimal", "cdi.relaxed_optimum", "mimo.schedule"]
)
def test_optimised_searches_run_on_a_classic_mesh(name):
    function, arguments = calls.leaves_of(name), calls.arguments_of(name)
    classic = Mesh(jax.devices()[:2], "d")
    assert_same(function(on(classic, arguments, "d")), function(arguments))


@pytest.mark.parametrize("name", calls.cases(["sic.rates"]))
def test_gradients_vmap_and_plain_arrays_trace_under_a_mesh(name, mesh):
    def total(arguments):
        return sum((leaf.sum() for leaf in calls.floats_of(name)(arguments)), 0.0)

    arguments = calls.arguments_of(name)
    stacked = on(mesh, jax.tree.map(lambda x: np.stack([x, x]), arguments), "d")
    with jax.set_mesh(mesh):
        traced = jax.jit(jax.vmap(calls.leaves_of(name))).eval_shape(stacked)
        if name not in calls.WITHOUT_DERIVATIVES:
            slopes = jax.jit(jax.grad(total)).eval_shape(on(mesh, arguments, "d"))
            traced += jax.tree.leaves(slopes)
    assert {leaf.sharding.spec[0] for leaf in traced} == {"d"}


@pytest.mark.slow
def test_vmap_over_a_sharded_axis_of_many_blocks_is_not_gathered(mesh):
    sharded = on(mesh, SNR, "d")
    compiled = jax.jit(jax.vmap(lambda snr: csi.gius(snr, 1.0))).lower(sharded).compile()
    assert not moves_data(compiled)
    assert_same(compiled(sharded), csi.gius(SNR, 1.0), "d")


@pytest.mark.slow
def test_two_sharded_axes_other_arguments_and_sharded_users():
    mesh, rate = jax.make_mesh((2, 2), ("a", "b")), np.float32([[0.5], [1], [2], [3]])
    expected = csi.opportunistic(SNR, rate)
    assert_same(
        csi.opportunistic(on(mesh, SNR, None, "b"), on(mesh, rate, "a")), expected, "a", "b"
    )
    assert_same(
        csi.opportunistic(on(mesh, SNR, "a", None, "b"), on(mesh, rate, "b")), expected, "a"
    )


@pytest.mark.slow
def test_a_shared_arguments_gradient_adds_up_over_devices(mesh):
    def total(rate, mean_snr, mask):
        return cdi.log_success(mean_snr, rate, mask=mask).mean()

    slope = jax.grad(total, (0, 1))
    expected = slope(0.1, SNR + 1, SNR > 5)
    with jax.set_mesh(mesh):
        assert_same(slope(0.1, *on(mesh, (SNR + 1, SNR > 5), "d")), expected)


@pytest.mark.slow
def test_a_policy_with_weights_on_the_mesh_trains_on_a_sharded_batch(mesh):
    def loss(weights, snr):
        schedule, log_chance = learn.sample_schedule(
            calls.KEY, lambda obs: calls.policy(weights, obs), snr, 1.0
        )
        return (schedule.sum_rate * log_chance).mean()

    slope, snr = jax.jit(jax.grad(loss)), SNR[0, :8]
    expected = slope(jnp.ones(6), snr)
    with jax.set_mesh(mesh):
        arguments = jnp.ones(6), on(mesh, snr, "d")
        compiled = slope.lower(*arguments).compile()
        assert_same(compiled(*arguments), expected)
    assert not moves_data(compiled)


@pytest.mark.parametrize("bad", [-1, np.nan])
def test_a_bad_value_on_any_device_is_named(mesh, bad):
    snr = SNR.copy()
    snr[3, 7, 2] = bad
    with pytest.raises(ValueError, match=rf"snr\[3, 7, 2\] is {bad}"):
        csi.gius(on(mesh, snr, "d"), 1.0)


def test_sweeps_and_plain_calls_ignore_the_mesh_in_force(mesh):
    parameters = {"num_users": 3, "rate": [1, 2], "mean_snr": 20}
    scenario = sweep.Scenario(trials=100, schedulers=["tdma"], parameters=parameters)
    expected = sweep.run(scenario), channel.HEAVY.sample(calls.KEY, 3)
    with jax.set_mesh(mesh):
        xr.testing.assert_equal(sweep.run(scenario), expected[0])
        assert_same(channel.HEAVY.sample(calls.KEY, 3), expected[1])
        assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh


def test_a_scheduler_with_weights_on_a_mesh_is_told_to_fetch_them(mesh):
    parameters = {"num_users": 3, "rate": 1, "mean_snr": 20}
    scenario = sweep.Scenario(trials=9, schedulers=[], parameters=parameters)
    weights = on(mesh, np.ones(3, np.float32))
    with pytest.raises(ValueError, match=r"'mine' failed at .* holds arrays.*jax\.device_get"):
        sweep.run(scenario, schedulers={"mine": lambda snr, rate: (weights * snr).max()})
