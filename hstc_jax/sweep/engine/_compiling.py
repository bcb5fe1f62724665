"""Compile steps, at a size that the compiler's own analysis shows to fit in memory."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from jax.stages import Compiled

from hstc_jax._core.platform import on_cpu
from hstc_jax.sweep._errors import LOG, SweepError, is_out_of_memory
from hstc_jax.sweep.engine._background import started, wait_for
from hstc_jax.sweep.engine._devices import DeviceGroup
from hstc_jax.sweep.engine._plan import Plan
from hstc_jax.sweep.engine._sizing import Part, round_up

_COMPILERS = 4
_MAX_NUMBERS = 2**31 - 1  # in one array, whose indices have 32 bits
_BYTES_EACH = 32  # for each number in a trace: several times what any takes


class Step(NamedTuple):
    """There is room for so many `threads` to call it at once."""

    part: Part
    compiled: Compiled
    threads: int


def bytes_needed(compiled: Compiled) -> int:
    """On each device, or 0 if its compiler does not tell."""
    if (found := compiled.memory_analysis()) is None:
        return 0
    return found.temp_size_in_bytes + found.output_size_in_bytes + found.argument_size_in_bytes


def compile_steps(
    plan: Plan, parts: list[Part], device_group: DeviceGroup, meanwhile: Callable[[], None]
) -> list[Step]:
    """Each shape compiles while the next is lowered, which needs this thread's JAX settings.

    `meanwhile` is called ten times a second. If it raises, the compilers are left running.
    """
    jobs: list[Future[Compiled]] = []

    def start(part: Part) -> tuple[Part, Future[Compiled]]:
        while (widest := part.effort(device_group).widest) > _MAX_NUMBERS and part.lanes > 1:
            part = smaller(plan, part, widest / _MAX_NUMBERS, device_group)
        jobs.append(started(part.traced(device_group).lower().compile))
        # Processes must compile in one order.
        wait_for(jobs, meanwhile, but=0 if device_group.spans_processes else _COMPILERS - 1)
        return part, jobs[-1]

    def fitted(part: Part, job: Future[Compiled], haste: int = 1) -> Step:
        wait_for([job], meanwhile)
        if device_group.most(is_out_of_memory(job.exception())):
            return fitted(*start(smaller(plan, part, 4 * haste, device_group)), 4 * haste)
        free, needed = device_group.free_memory(), _BYTES_EACH * part.effort(device_group).numbers
        # Asking takes longer than a small sweep does, so a CPU with room to spare skips it.
        if not on_cpu() or needed * device_group.threads > free:
            needed = bytes_needed(job.result())
        threads = min(device_group.threads, free // max(needed, 1))
        if threads == device_group.threads or (threads and part.lanes == 1):
            return Step(part, job.result(), threads)
        # Some memory does not fall with the lanes, so each further try cuts deeper.
        excess = haste * needed * device_group.threads / max(free, 1)
        sizes = f" (it needs {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free)"
        return fitted(*start(smaller(plan, part, excess, device_group, sizes)), 4 * haste)

    return [fitted(*each) for each in list(map(start, parts))]


def smaller(
    plan: Plan, part: Part, factor: float, device_group: DeviceGroup, sizes: str = ""
) -> Part:
    """For one that does not fit. A single trial is refused."""
    device = device_group.own_device.device_kind
    if part.lanes == 1:
        raise SweepError(
            f"one trial at {plan.describe(part.points.rows[0])} does not fit in the memory of the "
            f"{device}{sizes}; make the trial smaller, or use a device with more memory"
        )
    reduced = part.reduced(factor)
    if part.most_lanes is not None:
        return reduced._replace(most_lanes=round_up(reduced.lanes))
    if device_group.is_lead:
        LOG.warning(
            f"warning: a block of {part.lanes:,} trials does not fit in the memory of the "
            f"{device}{sizes}, so the sweep goes on with {reduced.lanes:,}"
        )
    return reduced
