"""The devices and processes that work on a sweep."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from hstc_jax._core.platform import memory_limit, on_cpu, usable_cores
from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep.engine._step import AXIS

_USABLE_SHARE = 0.9  # of the free memory, which may lie in pieces


class DeviceGroup:
    """All processes hold the same sums and make the same calls. The lead alone touches files."""

    def __init__(self, devices: Sequence[Any] | None) -> None:
        self.devices = list(jax.devices() if devices is None else devices)
        if not self.devices:
            raise ValueError("devices is empty; leave it out to use every device")
        self.mesh = Mesh(np.array(self.devices), (AXIS,))
        self.spans_processes = len({device.process_index for device in self.devices}) > 1
        self.is_lead = not self.spans_processes or jax.process_index() == 0
        # XLA runs a loop of small operations on one core, so each spare core gets a thread's calls.
        alone_on_cpu = self.devices[0].platform == "cpu" and not self.spans_processes
        self.threads = max(usable_cores() // len(self.devices), 1) if alone_on_cpu else 1

    @property
    def own_device(self) -> Any:
        return next(d for d in self.devices if d.process_index == jax.process_index())

    def describe(self) -> str:
        return f"{len(self.devices)} x {self.devices[0].device_kind}"

    def free_memory(self) -> int:
        """The bytes that a step may take on every device."""
        own = [x for x in self.devices if x.process_index == jax.process_index()]
        if on_cpu():
            free = psutil.virtual_memory().available // len(own)
        else:
            free = min(
                memory_limit(x) - (x.memory_stats() or {}).get("bytes_in_use", 0) for x in own
            )
        return int(self.gather(int(_USABLE_SHARE * free) >> 20).min()) << 20

    def most(self, number: float) -> float:
        """The largest of the processes' numbers."""
        if not self.spans_processes:
            return number
        return float(multihost_utils.process_allgather(np.float32(number)).max())

    def fetch(self, sharded: Any) -> Any:
        if not self.spans_processes:
            return jax.tree.map(np.asarray, sharded)
        return multihost_utils.process_allgather(sharded, tiled=True)

    def gather(self, *numbers: int) -> np.ndarray:
        """Every process's numbers, of shape (processes, numbers)."""
        own = np.array([numbers], np.int32)
        return multihost_utils.process_allgather(own, tiled=True) if self.spans_processes else own

    def on_lead(self, action: Callable[[], bytes | None]) -> bytes:
        """Run `action` on the lead. Every process gets its result, or its `SweepError`."""
        if not self.spans_processes:
            return action() or b""
        data, failed = b"", False
        if self.is_lead:
            try:
                data = action() or b""
            except SweepError as error:
                data, failed = str(error).encode(), True
        size, failed = self.gather(len(data), failed)[0]
        if size:
            padded = np.frombuffer(data.ljust(size, b"\0"), np.uint8)
            data = np.asarray(multihost_utils.broadcast_one_to_all(padded), np.uint8).tobytes()
        if failed:
            raise SweepError(data.decode())
        return data
