"""Which kind of device the code is being traced for."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax

NO_FLOAT64 = "a TPU has no true float64: use float32, or run on the CPU with JAX_PLATFORMS=cpu"
_ASSUMED_MEMORY = 2**33  # where an allocator does not tell


def platform() -> str:
    chosen: Any = jax.default_device.value
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def on_cpu() -> bool:
    return platform() == "cpu"


def on_tpu() -> bool:
    return platform() == "tpu"


def memory_limit(device: Any = None) -> int:
    """The bytes that JAX may use on an accelerator, by default its own."""
    device = device or jax.default_device.value
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    return (device.memory_stats() or {}).get("bytes_limit") or _ASSUMED_MEMORY


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def float64_advice() -> str:
    return "use float64" + (" on the CPU, with JAX_PLATFORMS=cpu" if on_tpu() else "")


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Tables are computed in float64, which on a TPU host means on its CPU."""
    with jax.enable_x64(), jax.default_device("cpu") if on_tpu() else contextlib.nullcontext():
        yield
