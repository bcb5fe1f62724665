"""Work that XLA cannot be told to stop, in threads that a signal need not wait for."""

import atexit
import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import Any, TypeVar

_POLL_SECONDS = 0.1
_LAST_WAIT_SECONDS = 1
_THREAD = "hstc_jax worker"
_Result = TypeVar("_Result")


def started(function: Callable[..., _Result], *arguments: Any) -> Future[_Result]:
    """It has a thread of its own, since Python would wait at its exit for those of a pool."""
    job: Future[_Result] = Future()

    def work() -> None:
        try:
            job.set_result(function(*arguments))
        except BaseException as error:
            job.set_exception(error)

    threading.Thread(target=work, name=_THREAD, daemon=True).start()
    return job


def wait_for(jobs: Sequence[Future[Any]], meanwhile: Callable[[], None], but: int = 0) -> None:
    """Until all `but` so many have ended. If `meanwhile` raises, they are left running."""
    while len(running := [job for job in jobs if not job.done()]) > but:
        meanwhile()
        wait(running, _POLL_SECONDS, "FIRST_COMPLETED" if but else "ALL_COMPLETED")


def _running() -> list[threading.Thread]:
    return [thread for thread in threading.enumerate() if thread.name == _THREAD]


@atexit.register
def _finish() -> None:
    """An error may have left some running, and Python would crash if it exited under them."""
    for thread in _running():
        thread.join()


def abandon(status: int) -> None:
    """Do not wait long for those that are running when Python exits, but leave with this status."""
    threads = _running()

    @atexit.register
    def leave() -> None:
        deadline = time.monotonic() + _LAST_WAIT_SECONDS
        for thread in threads:
            thread.join(deadline - time.monotonic())
            if thread.is_alive():
                with contextlib.suppress(OSError, ValueError):
                    sys.stdout.flush()
                os._exit(status)
