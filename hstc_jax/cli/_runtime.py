"""JAX settings for a process that the command owns. The library itself never changes any."""

import os
from pathlib import Path


def configure(*, use_all_cores: bool = False) -> None:
    """Reuse compiled code between runs, and leave alone whatever the user has set."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None and (cache := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(cache))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if use_all_cores and not chosen and jax.config.values["jax_num_cpu_devices"] < 0:
        # XLA runs a loop of small operations on one core, so each core becomes a device.
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        jax.config.update("jax_num_cpu_devices", cores or 1)


def _cache_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hstc_jax"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
