import threading
import time

import pytest

from benchmarks import worker

# Several times what any case needs on a slow machine, so that only a stall reaches them.
MOST_SECONDS, MOST_MB = 180, 6000


@pytest.fixture(scope="module")
def capped():
    """Call a function in another process, which is killed if it passes a cap."""
    processes = []

    def call(function, *arguments, seconds=MOST_SECONDS):
        if not processes or processes[-1].process.poll() is not None:
            processes.append(worker.Worker(worker.ROOT))
        child, done, passed = processes[-1].process, threading.Event(), []

        def watch(deadline):
            while not done.wait(0.2) and not passed:
                passed.extend([f"{seconds} s"] * (time.monotonic() > deadline))
                passed.extend([f"{MOST_MB} MB"] * (worker.peak_resident_mb(child.pid) > MOST_MB))
            if passed:
                child.kill()

        threading.Thread(target=watch, args=[time.monotonic() + seconds]).start()
        try:
            return processes[-1].call(function, *arguments)
        except RuntimeError:
            child.wait()
            pytest.fail(f"it took over {passed[0]}" if passed else "it failed; see its output")
        finally:
            done.set()

    yield call
    for process in processes:
        process.close()
