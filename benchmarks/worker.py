"""A process that runs the library, from the checkout or from another commit, on request."""

import contextlib
import functools
import io
import os
import pickle
import subprocess
import sys
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]


def extract(commit: str, folder: Path) -> Path:
    """That commit's package, in `folder`."""
    archive = subprocess.run(
        ["git", "archive", "--format=zip", "--end-of-options", commit, "hstc_jax"],
        cwd=ROOT,
        capture_output=True,
        check=False,
    )
    if archive.returncode:
        raise ValueError(f"cannot read commit {commit}: {archive.stderr.decode().strip()}")
    with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
    return folder


def environment(tree: Path, **settings: Any) -> dict[str, str]:
    """Python then finds `hstc_jax` in `tree`, and the benchmarks in the checkout."""
    places = filter(None, (str(tree), str(ROOT), os.environ.get("PYTHONPATH")))
    paths = {"PYTHONPATH": os.pathsep.join(places), "PYTHONSAFEPATH": 1}
    shared = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # two workers may be on one GPU
    return os.environ | {key: str(value) for key, value in (paths | shared | settings).items()}


def run_command(tree: Path, cache: Path, *arguments: Any) -> dict[str, float]:
    """The time and peak memory of a whole `hstc` command."""
    command = [sys.executable, "-m", "hstc_jax", *map(str, arguments)]
    settings = environment(tree, JAX_PLATFORMS="cpu", XDG_CACHE_HOME=cache)
    began = time.perf_counter()
    child = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=settings
    )
    peak = 0.0
    while child.poll() is None:
        peak = max(peak, peak_resident_mb(child.pid))
        time.sleep(0.02)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command)
    return {"ms": 1000 * (time.perf_counter() - began), "memory_mb": peak or float("nan")}


class Worker:
    def __init__(self, tree: Path, cpu_devices: int = 1) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-c", f"import {__name__} as worker; worker.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment(tree, JAX_NUM_CPU_DEVICES=cpu_devices),
        )

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        pickle.dump((function, arguments), self.process.stdin)
        self.process.stdin.flush()
        try:
            return pickle.load(self.process.stdout)
        except EOFError:
            raise RuntimeError("a worker failed; its error is above") from None

    def close(self) -> None:
        self.process.kill()
        self.process.communicate()


def serve() -> None:
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            pickle.dump(function(*arguments), answers)
            answers.flush()


# What follows runs in the worker.
_prepared: dict[str, Callable[[], Any]] = {}


def keep(name: str, function: Callable[..., Any], *arguments: Any) -> dict[str, float]:
    _prepared[name] = functools.partial(function, *arguments)
    return {}


def compile_split(name: str, function: Any, batch: Any, *shared: Any) -> dict[str, float]:
    """Compile `function` with `batch` split over the devices. The memory is XLA's own count."""
    import jax
    from jax.sharding import Mesh, NamedSharding, PartitionSpec

    devices = jax.devices()[: 1 if len(batch) % jax.device_count() else None]
    mesh, split = Mesh(devices, ("draws",)), PartitionSpec("draws")
    specs = (split, *[PartitionSpec()] * len(shared))
    sharded = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    placed = jax.device_put((batch, *shared), tuple(NamedSharding(mesh, spec) for spec in specs))
    began = time.perf_counter()
    compiled = jax.jit(sharded).lower(*placed).compile()
    seconds, memory = time.perf_counter() - began, compiled.memory_analysis()
    keep(name, compiled, *placed)
    size = mesh.size * (memory.temp_size_in_bytes + memory.output_size_in_bytes)
    return {"compile_s": seconds, "memory_mb": size / 1e6}


def timed(name: str, with_answer: bool) -> tuple[float, Any]:
    import jax

    began = time.perf_counter()
    answer = jax.block_until_ready(_prepared[name]())
    return time.perf_counter() - began, jax.device_get(answer) if with_answer else None


def describe() -> str:
    import jax

    return jax.devices()[0].device_kind


def peak_resident_mb(process: int | str = "self") -> float:
    """From Linux's /proc, or else NaN. `ru_maxrss` would count the parent's memory too."""
    with contextlib.suppress(OSError, IndexError):
        return int(Path(f"/proc/{process}/status").read_text().split("VmHWM:")[1].split()[0]) / 1000
    return float("nan")


def device_count() -> int:
    import jax

    return jax.device_count()
