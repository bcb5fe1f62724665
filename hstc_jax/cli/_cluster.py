"""Joining several processes into one sweep, through `jax.distributed`."""

import contextlib
import os
import signal
from collections.abc import Iterator

from hstc_jax.cli._terminal import fail


@contextlib.contextmanager
def _ctrl_c_ends_the_process() -> Iterator[None]:
    """Python cannot run its own handler while JAX waits for the other processes."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


@contextlib.contextmanager
def joined(
    coordinator: str | None,
    num_processes: int | None,
    process_id: int | None,
    bind_address: str | None,
    timeout: int,
) -> Iterator[None]:
    given = [value is not None for value in (coordinator, num_processes, process_id)]
    if any(given) and not all(given):
        raise ValueError(
            "give --coordinator, --num-processes and --process-id together, "
            "or none of them for JAX to detect the cluster"
        )
    if num_processes is not None and process_id is not None and process_id >= num_processes:
        raise ValueError(f"--process-id counts from 0, so it must be below {num_processes}")
    for address in filter(None, (coordinator, bind_address)):
        host, _, port = address.rpartition(":")
        if not host or not port.isdigit() or not 0 < int(port) < 2**16:
            raise ValueError(f"an address must be HOST:PORT, but it is {address!r}")

    import jax

    # The service would take SIGTERM for itself, and only a loop that polls it would ever know.
    jax.config.update("jax_enable_preemption_service", False)
    with _ctrl_c_ends_the_process():
        jax.distributed.initialize(
            coordinator,
            num_processes,
            process_id,
            cluster_detection_method="deactivate" if all(given) else None,
            coordinator_bind_address=bind_address,
            initialization_timeout=timeout,
            heartbeat_timeout_seconds=timeout,
        )
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        fail(f"the distributed sweep broke off; run it again to resume. Cause: {error}")
        # A normal exit would wait at JAX's shutdown barrier for a process that may be gone.
        os._exit(1)
