"""`hstc devices`."""

from hstc_jax.cli._runtime import configure
from hstc_jax.cli._terminal import print_table


def devices() -> None:
    """Show the devices that a sweep would use."""
    configure(use_all_cores=True)
    import jax

    print(f"JAX {jax.__version__}, back end {jax.default_backend()}")
    rows = []
    for device in jax.devices():
        memory = (device.memory_stats() or {}).get("bytes_limit")
        size = f"{memory / 2**30:.1f} GiB" if memory else "-"
        rows.append([str(device.id), device.platform, device.device_kind, size])
    print_table(["device", "platform", "kind", "memory"], rows)
    if jax.default_backend() == "cpu":
        print(
            "JAX sees no GPU or TPU. If this machine has one, install JAX's build for it:\n"
            '  NVIDIA GPU:  pip install "jax[cuda13]"   (this project\'s cuda extra)\n'
            '  TPU:         pip install "jax[tpu]"      (its tpu extra)\n'
            "and check that JAX_PLATFORMS is not set to cpu."
        )
