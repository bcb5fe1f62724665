"""JAX settings for a process that the command owns. The library itself never changes any."""

import atexit
import gc
import os

from hstc_jax.cli._cache import use_cache


def configure(*, device_for_each_core: bool = False) -> None:
    """Reuse compiled code between runs, and leave alone whatever the user has set."""
    # Imports and tracing make a million lasting objects, which Python would search for garbage
    # again and again, and once more at its exit.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    import jax

    from hstc_jax._core.platform import usable_cores

    use_cache()
    chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if device_for_each_core and not chosen and jax.config.values["jax_num_cpu_devices"] < 0:
        # Processes must make their calls in one order, so threads cannot share out the cores.
        jax.config.update("jax_num_cpu_devices", usable_cores())
