"""`hstc devices`."""

import subprocess
from collections.abc import Iterator

from hstc_jax._core.text import printable
from hstc_jax.cli._cluster import report_gpus
from hstc_jax.cli._runtime import configure
from hstc_jax.cli._terminal import print_table

# From JAX's installation guide: our extra, JAX's, the least compute capability and Linux driver.
_CUDA_BUILDS = (("cuda", "cuda13", 7.5, 580), ("cuda12", "cuda12", 5.2, 525))
_EXAMPLES = {"cuda": "T4, A100, H100 and newer", "cuda12": "P100 and V100 too"}


def devices() -> None:
    """Show the devices that a sweep would use."""
    configure()
    import jax

    try:
        found = jax.devices()
    except RuntimeError:  # a build that does not suit the driver, which is when advice matters
        _print_builds()
        raise
    print(f"JAX {jax.__version__}, back end {jax.default_backend()}")
    rows = []
    for device in found:
        memory = (device.memory_stats() or {}).get("bytes_limit")
        size = f"{memory / 2**30:.1f} GiB" if memory else "-"
        rows.append([str(device.id), device.platform, device.device_kind, size])
    print_table(["device", "platform", "kind", "memory"], rows)
    report_gpus()
    if jax.default_backend() == "cpu":
        _print_builds()


def _print_builds() -> None:
    print('JAX sees no GPU or TPU. If this machine has one, run pip install ".[EXTRA]" on Linux:')
    for extra, build, capability, driver in _CUDA_BUILDS:
        print(
            f"  {extra:7} jax[{build}]  compute capability {capability} or more "
            f"({_EXAMPLES[extra]}), driver {driver} or later"
        )
    print("  tpu     jax[tpu]     a Cloud TPU\nand check that JAX_PLATFORMS is not set to cpu.")
    for name, capability, driver, suited in dict.fromkeys(_gpus()):
        verdict = f"the {suited} extra suits it" if suited else "it is too old for either extra"
        line = f"Found {name}, compute capability {capability}, driver {driver}: {verdict}."
        print(printable(line))


def gpu_extras() -> list[str]:
    """The one that suits all of this machine's GPUs, if it has any. The Makefile installs it."""
    suited = {extra for *_, extra in _gpus()}
    return [extra for extra, *_ in _CUDA_BUILDS if extra in suited][-1:]


def _gpus() -> Iterator[tuple[str, float, int, str | None]]:
    """Each one's name, compute capability and driver, and the newest extra that suits it."""
    query = ["nvidia-smi", "--query-gpu=name,compute_cap,driver_version", "--format=csv,noheader"]
    try:
        answer = subprocess.run(query, capture_output=True, text=True, timeout=20, check=True)
        cells = (line.rsplit(", ", 2) for line in answer.stdout.splitlines())
        gpus = [(name, float(sm), int(driver.split(".")[0])) for name, sm, driver in cells]
    except (OSError, ValueError, subprocess.SubprocessError):
        return
    for name, capability, driver in gpus:
        suits = (x for x, _, sm, least in _CUDA_BUILDS if capability >= sm and driver >= least)
        yield name, capability, driver, next(suits, None)
