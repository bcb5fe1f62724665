"""Joining several processes into one sweep, and which of a Slurm job's GPUs they took."""

import collections
import contextlib
import os
import signal
import socket
from collections.abc import Iterator, Sequence
from ipaddress import ip_address
from typing import Annotated, Any, NamedTuple

from typer import Option

from hstc_jax.cli._terminal import fail, remark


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


def _host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not host or not port.isdigit() or not 0 < int(port) < 2**16:
        raise ValueError(f"an address must be HOST:PORT, but it is {address!r}")
    return host.strip("[]"), int(port)


def _detected(timeout: int) -> tuple[str, int, int, Sequence[int] | None]:
    """The coordinator, the number of processes, this one's, and the devices that it should take.

    Left to do this itself, JAX listens on every interface before it tells the address.
    """
    from jax._src.clusters import ClusterEnv

    coordinator, count, own, devices = ClusterEnv.auto_detect_unset_distributed_params(
        os.environ.get("JAX_COORDINATOR_ADDRESS") or None, None, None, None, None, timeout
    )
    if coordinator is None or count is None or own is None:
        raise ValueError(
            "JAX detects no cluster, so give --coordinator, --num-processes and --process-id"
        )
    return coordinator, count, own, devices


def _own_address(coordinator: str) -> str:
    """It is tried first, because JAX crashes on one that it cannot listen on."""
    host, port = _host_and_port(coordinator)
    try:
        found = {x[4][0]: x[0] for x in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)}
        usable = [ip for ip, family in found.items() if _can_listen(family, ip, port)]
    except socket.gaierror:
        usable = []
    if not usable:
        raise ValueError(
            f"process 0 cannot listen on {coordinator}: the port is taken, or the address is not "
            "this machine's own; --bind-address names another to listen on"
        )
    if host not in ("localhost", *usable) and all(ip_address(x).is_loopback for x in usable):
        remark(
            f"warning: here {host} means {usable[0]}, which other machines cannot reach; if any "
            "take part, give this machine's own address as --bind-address"
        )
    return coordinator


def _can_listen(family: int, ip: Any, port: int) -> bool:
    with contextlib.suppress(OSError), socket.create_server((ip, port), family=family):
        return True
    return False


class Cluster(NamedTuple):
    """The flags of `hstc sweep` that say which processes take part."""

    distributed: Annotated[bool, Option("--distributed", help="Join other processes.")] = False
    coordinator: Annotated[str | None, Option(help="HOST:PORT of process 0.")] = None
    num_processes: Annotated[int | None, Option(min=1, help="How many processes take part.")] = None
    process_id: Annotated[int | None, Option(min=0, help="This process, counted from 0.")] = None
    bind_address: Annotated[
        str | None,
        Option(help="HOST:PORT that process 0 listens on; by default the coordinator's."),
    ] = None
    timeout: Annotated[int, Option(min=2, help="Seconds to wait for a missing process.")] = 300


@contextlib.contextmanager
def joined(cluster: Cluster) -> Iterator[None]:
    distributed, coordinator, num_processes, process_id, bind_address, timeout = cluster
    given = [value is not None for value in (coordinator, num_processes, process_id)]
    if not distributed:
        if any(given) or bind_address is not None:
            raise ValueError("--coordinator and the options that go with it need --distributed")
        yield
        return
    if any(given) and not all(given):
        raise ValueError(
            "give --coordinator, --num-processes and --process-id together, "
            "or none of them for JAX to detect the cluster"
        )
    if num_processes is not None and process_id is not None and process_id >= num_processes:
        raise ValueError(f"--process-id counts from 0, so it must be below {num_processes}")
    for address in filter(None, (coordinator, bind_address)):
        _host_and_port(address)

    import jax

    # The service would take SIGTERM for itself, and only a loop that polls it would ever know.
    jax.config.update("jax_enable_preemption_service", False)
    with _ctrl_c_ends_the_process():
        local_devices = None
        if coordinator is None:
            coordinator, num_processes, process_id, local_devices = _detected(timeout)
        bind_address = bind_address or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
        if process_id == 0 and bind_address is None:
            bind_address = _own_address(coordinator)
        jax.distributed.initialize(
            coordinator,
            num_processes,
            process_id,
            None if "JAX_LOCAL_DEVICE_IDS" in os.environ else local_devices,
            cluster_detection_method="deactivate",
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


class Process(NamedTuple):
    """`node` is -1 outside Slurm. `allotted` is the job's GPUs on that node, or 0 if unknown."""

    node: int
    took: int
    allotted: int


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _this_process() -> Process:
    import jax

    listed = os.environ.get("SLURM_STEP_GPUS") or os.environ.get("SLURM_JOB_GPUS") or ""
    return Process(
        _number("SLURM_NODEID") if "SLURM_JOB_ID" in os.environ else -1,
        sum(device.platform == "gpu" for device in jax.local_devices()),
        _number("SLURM_GPUS_ON_NODE") or len(listed.replace(",", " ").split()),
    )


def report_gpus() -> None:
    """Every process must call this. Under Slurm, the first speaks for all."""
    import jax
    import numpy as np
    from jax.experimental import multihost_utils

    rows = np.array([_this_process()], np.int32)
    if jax.process_count() > 1:
        rows = multihost_utils.process_allgather(rows, tiled=True)
    processes = [Process(*row) for row in rows.tolist()]
    if jax.process_index() == 0 and all(process.node >= 0 for process in processes):
        for line in describe(processes):
            remark(line)


def describe(processes: Sequence[Process]) -> Iterator[str]:
    counts = [str(process.took) for process in processes]
    if len(set(counts)) > 1:
        yield f"Slurm: the {len(counts)} processes took {', '.join(counts)} GPUs"
    else:
        who = "this process" if len(counts) == 1 else f"each of {len(counts)} processes"
        yield f"Slurm: {who} took {counts[0]} GPU{'s' * (counts[0] != '1')}"

    taken: collections.Counter[int] = collections.Counter()
    for process in processes:
        taken[process.node] += process.took
    allotted = {process.node: process.allotted for process in processes if process.allotted}
    idle = sum(max(count - taken[node], 0) for node, count in allotted.items())
    if idle:
        remedy = (
            "start a task for each GPU (--ntasks-per-node), with --distributed"
            if any(taken.values())
            else "JAX sees none; hstc devices says what to install"
        )
        yield f"warning: {idle} of the job's {sum(allotted.values())} GPUs are idle: {remedy}"
    if any(taken[node] > count for node, count in allotted.items()):
        yield (
            "warning: several processes took the same GPUs: start one task a node, or leave out "
            "--coordinator and its options so that each takes its own"
        )
