"""Which kind of device the code is being traced for."""

import os
from typing import Any

import jax

NO_FLOAT64 = "a TPU has no true float64: use float32, or run on the CPU with JAX_PLATFORMS=cpu"


def platform() -> str:
    chosen: Any = jax.config.values["jax_default_device"]
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def on_cpu() -> bool:
    return platform() == "cpu"


def on_tpu() -> bool:
    return platform() == "tpu"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def float64_advice() -> str:
    return "use float64" + (" on the CPU, with JAX_PLATFORMS=cpu" if on_tpu() else "")
