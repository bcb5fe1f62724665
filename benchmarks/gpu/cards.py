"""GPUs that are not there, for XLA to compile for."""

import contextlib
import functools
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

from benchmarks.gpu.programs import counts_of

# Autotuning and the library's sort would each ask a real device.
ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false",
}
_EVERY_CARD = {
    "fpus_per_core": 64,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "shared_memory_per_block": 49152,
}
CARDS = {
    "A100": {
        "cuda_compute_capability": "{ major: 8 }",
        "core_count": 108,
        "clock_rate_ghz": 1.41,
        "threads_per_core_limit": 2048,
        "shared_memory_per_block_optin": 166912,
        "shared_memory_per_core": 167936,
        "l2_cache_size": 40 * 2**20,
        "memory_bandwidth": 2_039_040_000_000,
        "device_memory_size": 85_024_112_640,
    },
    "T4": {
        "cuda_compute_capability": "{ major: 7 minor: 5 }",
        "core_count": 40,
        "clock_rate_ghz": 1.59,
        "threads_per_core_limit": 1024,
        "shared_memory_per_block_optin": 65536,
        "shared_memory_per_core": 65536,
        "l2_cache_size": 4 * 2**20,
        "memory_bandwidth": 320_064_000_000,
        "device_memory_size": 15_835_660_288,
    },
}


def memory_limit(card: str) -> int:
    """JAX lends itself 75% of the memory."""
    return CARDS[card]["device_memory_size"] * 3 // 4


@functools.cache
def device(card: str = "A100") -> Any:
    import jax
    from jax.experimental import topologies

    fields = " ".join(f"{name}: {value}" for name, value in (_EVERY_CARD | CARDS[card]).items())
    target = (
        f"gpu_device_info {{ {fields} }} "
        'platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } '
        "runtime_version { major: 12 minor: 9 }"
    )
    jax.devices()  # loads the plugin
    options = {"platform": "cuda", "target_config": target, "topology": "1x1x1"}
    return topologies.get_topology_desc(**options).devices[0]


def array(*shape: int, dtype: Any = "float32") -> Any:
    import jax

    whole = jax.NamedSharding(jax.sharding.Mesh([device()], "gpu"), jax.P())
    return jax.ShapeDtypeStruct(shape, dtype, sharding=whole)


@contextlib.contextmanager
def as_the_default(card: str = "A100") -> Iterator[None]:
    """The library then takes its branches for accelerators."""
    import jax

    memory = {"bytes_limit": memory_limit(card)}
    with (
        mock.patch.object(jax, "default_backend", return_value="gpu"),
        mock.patch.object(type(device(card)), "memory_stats", return_value=memory),
    ):
        yield


def measure(trace: Any) -> dict[str, float]:
    """`trace()` gives a traced program and its decisions. Tracing counts as compiling."""
    with as_the_default():
        began = time.perf_counter()
        traced, decisions = trace()
        compiled = traced.lower().compile()
        seconds = time.perf_counter() - began
    counts = counts_of(compiled.as_text())
    return {
        "compile_s": seconds,
        "kernels": counts.kernels,
        "loops": counts.loops,
        "bytes": counts.written / decisions,
        "in_loops": counts.in_loops / decisions,
        "memory_mb": compiled.memory_analysis().temp_size_in_bytes / 1e6,
    }
