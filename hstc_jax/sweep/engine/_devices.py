"""The devices and processes that work on a sweep."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from hstc_jax._core.blocks import block_size
from hstc_jax._core.platform import on_cpu, usable_cores
from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep.engine._step import AXIS

# Working arrays of a step, in arrays the size of its draws. Our studies compile to 3 at most.
_COPIES = 16
_ASSUMED_DEVICE_BYTES = 2**33
_LEAST_BLOCK = 1024
_FULL_BLOCK = 2**20  # enough for each turn of a loop to outweigh its wait for the host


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

    def share_out(
        self, width: int, itemsize: int, trials: int, points: int, block: int | None
    ) -> tuple[int, int | None]:
        """The trials of a block, and the grid points that work on it at once.

        A CPU keeps a block in cache while the points take turns. An accelerator takes as many
        together as fill it without exhausting it. If one does, they take turns there too, and so
        none waits for the loops of another.
        """
        if on_cpu():
            return block or block_size(width), None
        memory = (self.own_device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES)
        fits = int(self.gather(min(memory // (_COPIES * width * itemsize), 2**22)).min())
        if block is None:
            needed = -(-trials // len(self.devices))
            fills = min(fits, needed) >= _FULL_BLOCK
            share = _FULL_BLOCK if fills else max(fits // points, min(fits, _LEAST_BLOCK), 1)
            block = min(2 ** min(share.bit_length() - 1, (needed - 1).bit_length()), _FULL_BLOCK)
        return block, None if block >= _FULL_BLOCK else min(max(fits // block, 1), points)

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
