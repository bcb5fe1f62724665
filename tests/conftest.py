import gc
import itertools
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from tests import shapes

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=150, database=None
)
settings.load_profile("seeded")

os.environ["JAX_PLATFORMS"] = "cpu"
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")

QUICK_FLAGS = (
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_cpu_use_fusion_emitters=false",
)
_TESTS_RUN = itertools.count()
ARRAY_PACKAGES = [
    "_core.shannon",
    "_core.slots",
    "channel",
    "link",
    "sic",
    "csi",
    "cdi",
    "mimo",
    "system",
    "learn",
]
shapes.enforce_in([f"hstc_jax.{name}" for name in ARRAY_PACKAGES])


def pytest_addoption(parser):
    parser.addoption("--quick-compile", action="store_true", help="turn XLA's optimiser off")


def _flags_that_xla_has(flags):
    """An unknown one would abort the process."""
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    settings = os.environ | {"XLA_FLAGS": "--help"}
    listed = subprocess.run(command, env=settings, capture_output=True, text=True, check=False)
    return [flag for flag in flags if flag.split("=")[0] in listed.stderr]


def pytest_configure(config):
    """Compiling is most of the suite's time. Tests marked `optimised` are run without this."""
    if config.getoption("--quick-compile") and not hasattr(config, "workerinput"):
        os.environ["XLA_FLAGS"] = " ".join(_flags_that_xla_has(QUICK_FLAGS))  # workers inherit it
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(100_000)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C


@pytest.fixture(scope="session", autouse=True)
def private_cache_folder(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Compiled programs hold memory maps, of which Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if next(_TESTS_RUN) % 5 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture
def hstc(monkeypatch, capsys, tmp_path):
    """Run the command in an empty folder. Returns its exit status, output and remarks."""
    from hstc_jax.cli import _runtime, main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_runtime, "_own_folder", lambda: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["hstc", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code or 0, *capsys.readouterr()

    return run
