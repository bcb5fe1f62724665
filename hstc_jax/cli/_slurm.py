"""Which of a Slurm job's GPUs its processes took."""

import collections
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hstc_jax.cli._terminal import remark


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
