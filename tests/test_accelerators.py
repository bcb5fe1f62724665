"""Every public array function lowers for CUDA and TPU, with nothing that would hurt there."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from benchmarks.peers import numpy_csi
from hstc_jax import cdi, channel, csi, learn, sic, sweep
from hstc_jax.sweep._plan import make_plan
from hstc_jax.sweep._step import step
from hstc_jax.sweep._studies import STUDIES
from hstc_jax.sweep._team import Team

KEY = jax.random.key(0)
X = np.linspace(1, 24, 48, dtype=np.float32).reshape(2, 24)


def fading(x):
    return channel.ShadowedRician(*x[0, :3])


def link(x):
    return x[0, 0], fading(x), x[1, 0]


def stepped(env):
    return env.step(KEY, env.reset(KEY)[1], 0)[2]


def fair(x):
    return learn.FairEnv(x[0, :4], x[1, 0], num_slots=2)


DIFFERENTIABLE = {
    "channel.from_db": channel.from_db,
    "channel.to_db": channel.to_db,
    "channel.mean_snr": lambda x: channel.mean_snr(x, x),
    "channel.sample_snr": lambda x: channel.sample_snr(KEY, x),
    "channel.fit_mean_snr": channel.fit_mean_snr,
    "channel.ShadowedRician": lambda x: [
        *(fading(x).cdf(x), fading(x).sf(x), fading(x).log_pdf(x), fading(x).sample(KEY, 5)),
        channel.ShadowedRician.from_elevation(x).mean,
    ],
    "sic.sinr": sic.sinr,
    "sic.rates": sic.rates,
    "sic.satellite_sinr": lambda x: sic.satellite_sinr(x, x[0, 0]),
    "sic.power_split": lambda x: sic.power_split(x, x[0, 0], relay_snr=x[1, 0]),
    "csi.tdma": csi.tdma,
    **{
        f"csi.{name}": lambda x, name=name: getattr(csi, name)(x, x[0, 0], relay_snr=x[1, 0])
        for name in ("gius", "lbus", "optimal", "exhaustive", "bounds", "opportunistic")
    },
    **{
        f"cdi.{name}": lambda x, name=name: getattr(cdi, name)(
            x[:, :3], *link(x), mask=x[:, :3] > 1
        )
        for name in ("outage", "log_success", "user_outage")
    },
    **{
        f"cdi.{name}": lambda x, name=name: getattr(cdi, name)(x, x[0, 0], 3)
        for name in ("select", "optimal", "exhaustive", "relaxed_optimum")
    },
    "cdi.first_hop_outage": lambda x: cdi.first_hop_outage(x, x[0, 0]),
    "cdi.second_hop_outage": lambda x: cdi.second_hop_outage(fading(x), x, x[0, 0], 3),
    "cdi.theorem3_residual": lambda x: cdi.theorem3_residual(x, x[0, 0]),
    "cdi.aoius": lambda x: cdi.aoius(KEY, x, x[0, 0], 3),
    "cdi.max_scheduled": lambda x: cdi.max_scheduled(x, x[0, 0], 0.1, search_limit=3),
    "cdi.max_rate": lambda x: cdi.max_rate(x, 3, *link(x)),
    "learn.greedy_schedule": lambda x: learn.greedy_schedule(x, x, 1),
    "learn.sample_schedule": lambda x: learn.sample_schedule(KEY, x, x, 1),
    "learn.log_probability": lambda x: learn.log_probability(x, x, 1, [3, 1]),
    "learn.soft_schedule": lambda x: learn.soft_schedule(x, x, 1),
    "learn.SlotEnv": lambda x: stepped(learn.SlotEnv(24, x[0, 0], x[1], auto_reset=True)),
    "learn.FairEnv": lambda x: stepped(fair(x)),
}
OTHERS = {
    "channel.fit_shadowed_rician": channel.fit_shadowed_rician,
    "csi.max_scheduled": lambda x: csi.max_scheduled(x, x[0, 0]),
    "csi.is_feasible": lambda x: csi.is_feasible(x, x[0, 0], 2),
    "cdi.simulate": lambda x: cdi.simulate(KEY, x, *link(x), trials=10**6),
    "learn.sum_rate_labels": lambda x: learn.sum_rate_labels(KEY, 2, 24, 1, x[0]),
    "learn.outage_labels": lambda x: learn.outage_labels(KEY, 2, 6, 1, 2, x[0, 0]),
    **{
        f"learn.{name}": lambda x, name=name: fair(x).evaluate(KEY, getattr(learn, name))
        for name in ("greedy_fair", "round_robin", "single_user_fair", "sum_rate_first")
    },
}


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """Take the branches written for accelerators."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.fixture(scope="module", autouse=True)
def fresh_traces():
    jax.clear_caches()
    yield
    jax.clear_caches()


def faults(function, *arguments):
    text = jax.export.export(function, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    text = re.sub(r"loc\(.*", "", text)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return re.findall(r"[<x]f64>|callback", text) + [p for p in products if "HIGHEST" not in p]


def test_the_check_sees_each_fault():
    assert faults(jax.jit(lambda x: x @ x.T), X)
    with jax.enable_x64():
        assert faults(jax.jit(lambda x: x.astype(float)), X)
    with pytest.raises((ValueError, NotImplementedError), match="callback"):
        faults(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)), X)


def test_no_public_function_is_left_out():
    modules = {"channel": channel, "sic": sic, "csi": csi, "cdi": cdi, "learn": learn}
    public = {
        f"{prefix}.{name}"
        for prefix, module in modules.items()
        for name in module.__all__
        if inspect.isfunction(inspect.unwrap(getattr(module, name)))
    }
    assert len(public) > 40
    assert public <= DIFFERENTIABLE.keys() | OTHERS.keys()


@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize("name", DIFFERENTIABLE | OTHERS)
def test_a_function_and_its_gradient_lower(name):
    def total(x):
        results = DIFFERENTIABLE[name](x)
        floats = [leaf for leaf in jax.tree.leaves(results) if leaf.dtype == jnp.float32]
        return sum(leaf.sum() for leaf in floats), jax.tree.leaves(results)

    function = OTHERS.get(name) or jax.grad(total, has_aux=True)
    assert faults(jax.jit(lambda x: jax.tree.leaves(function(x))), X) == []


@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize("study", STUDIES)
def test_the_sweeps_step_lowers(study):
    parameters = {
        "sum_rate": {"num_users": 9, "mean_snr": 20, "relay_snr": 50},
        "outage": {"num_groups": 9, "max_mean_snr": 20, "relay_power": 9, "elevation": 40},
    }[study] | {"rate": [1, 2], "num_scheduled": 3}
    names = STUDIES[study].schedulers
    plan = make_plan(sweep.Scenario(study=study, schedulers=names, parameters=parameters), {})
    layout, mesh = plan.layout(plan.parts[0], 4096), Team(None).mesh
    arguments = (plan.parts[0].points, np.ones(2, bool), *np.uint32([0, 0, 10]))
    assert faults(jax.jit(lambda *given: step(layout, mesh, *given)), *arguments) == []


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_the_accelerator_branches_compute_the_same_under_shard_map():
    snr = np.random.default_rng(0).exponential(20, (80, 70)).astype(np.float32)
    split = {"mesh": Mesh(np.array(jax.devices()), "draws"), "in_specs": PartitionSpec("draws")}
    sharded = jax.shard_map(
        lambda x: csi.gius(x, 0.9).sum_rate, out_specs=PartitionSpec("draws"), **split
    )
    expected = numpy_csi.sum_rates(numpy_csi.gius_sorted, numpy_csi.ascending, snr, 0.9)
    np.testing.assert_allclose(jax.jit(sharded)(snr), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", DIFFERENTIABLE | OTHERS)
def test_under_vmap_and_x64_results_follow_the_input(name, dtype):
    function = (DIFFERENTIABLE | OTHERS)[name]
    results = jax.eval_shape(jax.vmap(function), np.stack([X] * 3).astype(dtype))
    kinds = {leaf.dtype for leaf in jax.tree.leaves(results) if leaf.dtype.kind == "f"}
    assert kinds <= {np.dtype(dtype)}
