"""Every solver lowers for CUDA and TPU, with nothing that would hurt there."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax.sharding import Mesh, PartitionSpec

from benchmarks.peers import numpy_csi
from hstc_jax import cdi, channel, csi, learn, link, mimo, sic, sweep
from hstc_jax.sweep.engine import DeviceGroup, make_plan
from hstc_jax.sweep.engine._step import step
from hstc_jax.sweep.studies import STUDIES
from tests import calls
from tests.imitation import as_on_a_gpu, pretending_to_be
from tests.sweep import own_study

NOT_SYMBOLIC = (
    *("csi.exhaustive", "cdi.estimate_outage", "mimo.estimate_outage"),
    *("cdi.estimate_outage over blocks", "cdi.second_hop_outage over blocks"),
    *("system.System.estimate_outage", "system.System.simulate"),
)
X = np.ones((2, 24), np.float32)


@pytest.fixture(params=["gpu", "tpu"])
def as_on_an_accelerator(request):
    """Take the branches written for accelerators."""
    with pretending_to_be(request.param):
        yield


def lowered(function, *arguments):
    text = jax.export.export(function, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    return re.sub(r"loc\(.*", "", text)


def faults(function, *arguments):
    text = lowered(function, *arguments)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return re.findall(r"[<x]f64>|callback", text) + [p for p in products if "HIGHEST" not in p]


def test_the_check_sees_each_fault():
    assert faults(jax.jit(lambda x: x @ x.T), X)
    with jax.enable_x64():
        assert faults(jax.jit(lambda x: x.astype(float)), X)
    with pytest.raises((ValueError, NotImplementedError), match="callback"):
        faults(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)), X)


def test_no_public_function_is_left_out():
    public = {
        f"{module.__name__.removeprefix('hstc_jax.')}.{name}"
        for module in (channel, link, sic, csi, cdi, mimo, learn)
        for name in module.__all__
        if inspect.isfunction(inspect.unwrap(getattr(module, name)))
    }
    assert len(public) > 40
    assert public <= calls.CALLS.keys()
    assert set(calls.SHORT_FORMS.values()) <= calls.CALLS.keys() - calls.SHORT_FORMS.keys()


@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize("as_on_an_accelerator", ["gpu"], indirect=True)
@pytest.mark.parametrize("name", calls.solvers(["csi.gius"]))
def test_a_function_and_its_gradient_lower(name):
    def total(arguments):
        leaves = calls.leaves_of(name)(arguments)
        return sum((leaf.sum() for leaf in leaves if leaf.dtype == jnp.float32), 0.0), leaves

    function = total if name in calls.WITHOUT_DERIVATIVES else jax.grad(total, has_aux=True)
    assert faults(jax.jit(function), calls.arguments_of(name)) == []


@pytest.mark.parametrize("name", calls.solvers(["csi.gius", "system.System.simulate"]))
def test_a_symbolic_batch_is_exported_or_refused_by_name(name):
    function, arguments = jax.jit(calls.leaves_of(name)), calls.arguments_of(name)
    shapes = jax.export.symbolic_args_specs(arguments, "batch, ...")
    if name in NOT_SYMBOLIC:
        with pytest.raises(ValueError, match="cannot be exported with a symbolic batch size"):
            jax.export.export(function)(shapes)
        return
    exported = jax.export.export(function)(shapes)
    if name in ("csi.gius", "csi.lbus", "csi.optimal", "cdi.outage", "cdi.select", "mimo.schedule"):
        for found, expected in zip(exported.call(arguments), function(arguments), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-5)


def step_of(scenario):
    team = DeviceGroup(None)
    (part,) = make_plan(scenario, {}, team).parts
    function = jax.jit(lambda *given: step(part.layout, team.mesh, *given))
    return function, *part.arguments(np.arange(len(part.points.rows))), *np.uint32([0, 0, 10])


def every_scheduler(study):
    parameters = {
        "sum_rate": {"num_users": [5, 9], "mean_snr": 20},
        "outage": {"num_groups": 9, "max_mean_snr": 20},
    }[study] | {"rate": [0.1, 1], "num_scheduled": 3, "relay_power": 9, "elevation": 40}
    names = [
        name for name in STUDIES[study].schedulers if study == "outage" or name != "exhaustive"
    ]
    return sweep.Scenario(study=study, trials=60, schedulers=names, parameters=parameters)


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize("as_on_an_accelerator", ["tpu"], indirect=True)
@pytest.mark.parametrize("study", STUDIES)
def test_the_sweeps_step_lowers(study):
    assert faults(*step_of(every_scheduler(study))) == []


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize("as_on_an_accelerator", ["tpu"], indirect=True)
def test_a_step_with_antennas_relays_and_satellites_lowers():
    more = {"relay_antennas": 2, "user_antennas": 2, "num_relays": 2, "num_satellites": 2}
    scenario = every_scheduler("sum_rate")
    parameters = scenario.parameters | more | {"num_users": 5}
    changed = scenario.replace(schedulers=["mimo.schedule"], parameters=parameters)
    assert faults(*step_of(changed)) == []


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize("as_on_an_accelerator", ["tpu"], indirect=True)
def test_a_step_with_stale_reports_lowers():
    parameters = {"num_users": 4, "rate": 1, "mean_snr": 9, "correlation": [0.9, 1], "margin_db": 2}
    assert faults(*step_of(sweep.Scenario(schedulers=["gius"], parameters=parameters))) == []


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_a_users_study_lowers_with_its_differences_and_histograms():
    histograms = {"gain": {"start": 0, "stop": 8}}
    assert faults(*step_of(own_study.scenario(baseline="first", histograms=histograms))) == []


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_grid_points_in_one_batch_give_what_they_give_in_turn(study):
    in_turn = sweep.run(every_scheduler(study), devices=jax.devices()[:1])
    with as_on_a_gpu():
        together = sweep.run(every_scheduler(study), devices=jax.devices()[:1])
    xr.testing.assert_allclose(together, in_turn, rtol=1e-4, atol=1e-7)


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_the_accelerator_branches_compute_the_same_under_shard_map():
    snr = np.random.default_rng(0).exponential(20, (80, 70)).astype(np.float32)
    split = {"mesh": Mesh(np.array(jax.devices()), "draws"), "in_specs": PartitionSpec("draws")}
    sharded = jax.shard_map(
        lambda x: csi.gius(x, 0.9).sum_rate, out_specs=PartitionSpec("draws"), **split
    )
    expected = numpy_csi.sum_rates(numpy_csi.gius_sorted, snr, 0.9)
    np.testing.assert_allclose(jax.jit(sharded)(snr), expected, rtol=1e-6)
