"""Compile a sweep's steps in other threads, so that the caller can show progress, or give up."""

import atexit
import contextlib
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait

from jax.stages import Compiled, Lowered

from hstc_jax.sweep.engine._plan import Part
from hstc_jax.sweep.engine._team import Team

_COMPILERS = 4
_POLL_SECONDS = 0.1
_LAST_WAIT_SECONDS = 2
_THREAD = "hstc_jax compiler"


def compile_steps(parts: list[Part], team: Team, meanwhile: Callable[[], None]) -> list[Compiled]:
    """Each shape compiles while the next is lowered, which needs this thread's JAX settings.

    `meanwhile` is called ten times a second. If it raises, the compilers are left running.
    """
    jobs: list[Future[Compiled]] = []

    def wait_until_running(most: int) -> None:
        while len(running := [job for job in jobs if not job.done()]) > most:
            meanwhile()
            wait(running, _POLL_SECONDS, "FIRST_COMPLETED")

    for part in parts:
        jobs.append(_started(part.traced(team).lower()))
        # Processes must compile in one order.
        wait_until_running(0 if team.spans_processes else _COMPILERS - 1)
    wait_until_running(0)
    return [job.result() for job in jobs]


def _started(lowered: Lowered) -> Future[Compiled]:
    """XLA cannot be stopped, and Python would wait at its exit for a pool's threads."""
    job: Future[Compiled] = Future()

    def work() -> None:
        try:
            job.set_result(lowered.compile())
        except Exception as error:
            job.set_exception(error)

    threading.Thread(target=work, name=_THREAD, daemon=True).start()
    return job


def abandon_compilers(status: int) -> None:
    """If one still runs when Python exits, which would crash, leave at once with this status."""
    compilers = [thread for thread in threading.enumerate() if thread.name == _THREAD]

    @atexit.register
    def leave() -> None:
        for thread in compilers:
            thread.join(_LAST_WAIT_SECONDS)
            if thread.is_alive():
                with contextlib.suppress(OSError, ValueError):
                    sys.stdout.flush()
                os._exit(status)
