"""The main programs compile for an A100, and do not grow with the batch or the trials."""

import functools
import os
from unittest import mock

import pytest

from benchmarks.gpu import cards, tasks

pytestmark = pytest.mark.gpu_compiler


@pytest.fixture(scope="module")
def measured(capped):
    with mock.patch.dict(os.environ, cards.ENVIRONMENT):
        yield functools.cache(functools.partial(capped, tasks.measure))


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
