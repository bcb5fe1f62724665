"""Run the checks of one part, and print a line for each. One that fails does not stop the rest."""

import importlib
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path

PASSED, FAILED = "ok    ", "FAIL  "
# Each raises if it fails, and otherwise gives the words for what it found.
Checks = Mapping[str, Callable[[], str]]


def run(part: str, checks: Checks) -> None:
    for name, check in checks.items():
        began = time.perf_counter()
        try:
            verdict, words = PASSED, check()
        except Exception as error:
            verdict, words = FAILED, explained(error)
        print(f"{verdict}{part}, {name}: {words} [{time.perf_counter() - began:.0f} s]", flush=True)


def explained(error: Exception) -> str:
    words = " ".join(str(error).split())[:500]
    if isinstance(error, AssertionError):
        return words
    frames = traceback.extract_tb(error.__traceback__)
    own = [x for x in frames if "site-packages" not in x.filename][-1]
    return f"{type(error).__name__} at {Path(own.filename).name}:{own.lineno}: {words}"


def _describe_device() -> None:
    import jax

    from hstc_jax._core.platform import memory_limit, on_cpu, usable_cores

    device, host = jax.devices()[0], f"{usable_cores()} cores"
    if on_cpu():
        print(
            f"JAX sees only the CPU, with {host}. So answers are compared with the oracles alone."
        )
        return
    print(
        f"{jax.device_count()} x {device.device_kind}, with {memory_limit() / 1e9:.1f} GB for JAX, "
        f"on {' '.join(device.client.platform_version.split())}. The host has {host}."
    )


def main(part: str, *names: str) -> None:
    if part == "device":
        _describe_device()
        return
    try:
        checks = importlib.import_module(f"benchmarks.device.{part}").CHECKS
    except ModuleNotFoundError as error:
        print(f"{FAILED}{' '.join([part, *names])}: it needs {error.name}, which is not installed")
    else:
        run(part, {name: checks[name] for name in names or checks})


if __name__ == "__main__":
    main(*sys.argv[1:])
