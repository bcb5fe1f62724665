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
from tests import calls
from tests.imitation import pretending_to_be

X = np.ones((2, 24), np.float32)


@pytest.fixture(params=["gpu", "tpu"])
def as_on_an_accelerator(request):
    """Take the branches written for accelerators."""
    with pretending_to_be(request.param):
        yield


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
    assert public <= calls.CALLS.keys()


@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize("as_on_an_accelerator", ["gpu"], indirect=True)
@pytest.mark.parametrize("name", calls.cases(["csi.gius"]))
def test_a_function_and_its_gradient_lower(name):
    def total(arguments):
        leaves = calls.leaves_of(name)(arguments)
        return sum((leaf.sum() for leaf in leaves if leaf.dtype == jnp.float32), 0.0), leaves

    function = total if name in calls.WITHOUT_DERIVATIVES else jax.grad(total, has_aux=True)
    assert faults(jax.jit(function), calls.arguments_of(name)) == []


@pytest.mark.slow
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
