"""The main programs compile for an A100, and do not grow with the batch or the trials.

Sweeps fit a T4, or are refused.
"""

import functools
import os
import re
from unittest import mock

import pytest

from benchmarks.gpu import cards, tasks
from tests.sizes import sweeps

pytestmark = pytest.mark.gpu_compiler


@pytest.fixture(scope="module")
def compiler(capped):
    with mock.patch.dict(os.environ, cards.ENVIRONMENT):
        yield functools.cache(capped)


@pytest.fixture
def measured(compiler):
    return functools.partial(compiler, tasks.measure)


@pytest.mark.parametrize("name", tasks.TASKS)
def test_it_compiles_and_fits_a_small_gpu(name, measured):
    found = measured(name)
    assert found["kernels"] > 0
    assert found["memory_mb"] < 8000


def test_gius_has_two_loops_and_about_as_many_kernels_at_any_size(measured):
    names = ("gius, N = 20", "gius, N = 1000", "gius, 10 million draws of N = 20")
    small, *others = map(measured, names)
    assert [found["loops"] for found in (small, *others)] == [2, 2, 2]
    assert max(found["kernels"] for found in others) < 2 * small["kernels"]


def test_a_simulation_is_the_same_program_for_more_trials(measured):
    fewer, more = (measured(f"simulate, {n:,} trials") for n in (10**8, 2 * 10**9))
    assert (fewer["kernels"], fewer["memory_mb"]) == (more["kernels"], more["memory_mb"])


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.every_limit] * (name != "32 antennas"))
        for name in sweeps.LISTED | sweeps.LIMITS
        if name not in sweeps.TOO_LARGE
    ],
)
def test_a_sweep_fits_a_t4_at_the_largest_that_it_may_grow_to(name, compiler):
    found = compiler(sweeps.compiled_for, "T4", name, seconds=600)
    assert 0 < found["bytes"] < cards.memory_limit("T4")


@pytest.mark.every_limit
@pytest.mark.parametrize("name", sweeps.TOO_LARGE)
def test_a_trial_too_large_for_a_t4_is_refused_before_any_work(name, compiler):
    found = compiler(sweeps.compiled_for, "T4", name, None, False)
    assert re.search("does not fit in the memory .* needs [0-9.,]+ GB", found["refusal"])


@pytest.mark.every_limit
def test_half_the_block_takes_less_memory(compiler):
    name = "16 antennas, more trials"
    whole = compiler(sweeps.compiled_for, "A100", name, seconds=600)
    half = compiler(sweeps.compiled_for, "A100", name, whole["lanes"] // 2)
    assert half["bytes"] < 0.6 * whole["bytes"]
