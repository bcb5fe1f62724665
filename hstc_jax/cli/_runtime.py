"""JAX's settings and compilation cache, for a process that the command owns.

The library itself never changes any setting. The cache mends itself and does not grow for ever.
"""

import contextlib
import glob
import os
import re
import warnings
from pathlib import Path
from typing import Any

from hstc_jax.cli._terminal import remark

_MAX_BYTES = 100_000_000  # no more, since JAX looks at every entry for each one that it adds
_FAILURE = r"Error (reading|writing) persistent compilation cache entry for '(.+?)': (.*)"


def _use_cache() -> None:
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None and (own := _own_folder()):
        jax.config.update("jax_compilation_cache_dir", str(own))
        if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
            jax.config.update("jax_compilation_cache_max_size", _MAX_BYTES)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if folder := jax.config.values["jax_compilation_cache_dir"]:
        _drop_unreadable_entries(Path(folder))


def _own_folder() -> Path | None:
    """With a limit, JAX cannot write beside entries that were stored without one."""
    try:
        caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = caches / "hstc_jax" / "compiled"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _drop_unreadable_entries(folder: Path) -> None:
    """JAX warns of a damaged entry and compiles again, but never writes over the entry."""
    show, told = warnings.showwarning, set()

    def show_or_mend(message: Any, *details: Any, **options: Any) -> None:
        failure = re.match(_FAILURE, str(message))
        if failure is None:
            return show(message, *details, **options)
        action, program, cause = failure.groups()
        if action == "reading":
            with contextlib.suppress(OSError):
                for entry in folder.glob(f"{glob.escape(program)}-*-cache"):
                    entry.unlink()
        elif action not in told:
            told.add(action)
            remark(f"Compiled code cannot be kept in {folder}: {cause}")

    warnings.filterwarnings("always", _FAILURE)
    warnings.showwarning = show_or_mend


def configure(*, device_for_each_core: bool = False) -> None:
    """Reuse compiled code between runs, and leave alone whatever the user has set."""
    import jax

    from hstc_jax._core.platform import usable_cores

    _use_cache()
    chosen = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if device_for_each_core and not chosen and jax.config.values["jax_num_cpu_devices"] < 0:
        # Processes must make their calls in one order, so threads cannot share out the cores.
        jax.config.update("jax_num_cpu_devices", usable_cores())
