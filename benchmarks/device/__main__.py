"""Check the device that JAX sees: its answers, its sweeps and its speed. Nothing is installed."""

import argparse
import contextlib
import os
import platform
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import worker
from benchmarks.device.child import FAILED, PASSED
from benchmarks.device.needs import lacking, version_of

# The longest come first, so that they end together. They are not timed, and share the machine.
ANSWERS = ("gradients", "schedulers", "estimators", "closed_forms", "environments")
# Each has a process and the machine to itself, for a true first call and a true peak of memory.
JOBS = ("gius_sweep", "lbus_sweep", "gius", "outage_gradient", "aoius", "simulate")
PARTS = (*ANSWERS, "sweeps", "speed")
_PACKAGES = ("jax", "jaxlib", "numpy", "numba", "numba-cuda")
_MOST_AT_ONCE = 3  # each process keeps some hundreds of MB on a GPU
_ERROR_LINES = 8


class Check:
    """Runs each part in a process of its own, so that a crash or a stall ends only that part."""

    def __init__(self, report: Path, seconds: float) -> None:
        report.parent.mkdir(parents=True, exist_ok=True)
        report.write_text("")
        self.report, self.deadline = report, time.monotonic() + seconds
        self.passed = self.failed = 0
        self._lock, self._children = threading.Lock(), list[subprocess.Popen[str]]()

    def say(self, line: str) -> None:
        """The report may be made public, so it names no folder of the user's."""
        line = line.rstrip().replace(str(worker.ROOT), ".").replace(f"{Path.home()}/", "~/")
        with self._lock, self.report.open("a", encoding="utf-8") as file:
            self.passed += line.startswith(PASSED)
            self.failed += line.startswith(FAILED)
            print(line, flush=True)
            print(line, file=file)

    def run(self, part: str, *names: str, share: float = 1.0) -> None:
        """It may take this `share` of the time that is left."""
        seconds, title = share * (self.deadline - time.monotonic()), " ".join([part, *names])
        if seconds <= 0:
            self.say(f"{FAILED}{title}: no time was left")
            return
        command = [sys.executable, "-m", "benchmarks.device.child", part, *names]
        options = {"stdout": subprocess.PIPE, "text": True, "start_new_session": True}
        with (
            tempfile.TemporaryFile("w+", errors="replace") as errors,
            subprocess.Popen(command, stderr=errors, env=_settings(part), **options) as child,
        ):
            self._children.append(child)
            timer, ends_at = threading.Timer(seconds, _kill, [child]), time.monotonic() + seconds
            timer.daemon = True
            timer.start()
            for line in child.stdout:
                self.say(line)
            child.wait()
            timer.cancel()
            if not self.deadline:  # it was interrupted
                return
            if child.returncode and time.monotonic() >= ends_at:
                self.say(f"{FAILED}{title}: stopped after {seconds:.0f} s; name it for longer")
            elif child.returncode:
                self.say(f"{FAILED}{title}: its process ended with status {child.returncode}")
                errors.seek(0)
                for line in errors.readlines()[-_ERROR_LINES:]:
                    self.say(f"      {line[:200]}")

    def stop(self) -> None:
        self.deadline = 0
        for child in self._children:
            _kill(child)


def _kill(child: subprocess.Popen[str]) -> None:
    """With any sweep that it has started."""
    if child.returncode is None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)


def _settings(part: str) -> dict[str, str]:
    settings = worker.environment(worker.ROOT, PYTHONUNBUFFERED=1, JAX_TRACEBACK_FILTERING="off")
    settings.pop("JAX_COMPILATION_CACHE_DIR", None)  # a first call must compile
    if part not in ANSWERS:  # alone on the device, as a user's process is
        settings.pop("XLA_PYTHON_CLIENT_PREALLOCATE")
    if "cpu" not in (settings.get("JAX_PLATFORMS") or "cpu"):
        settings["JAX_PLATFORMS"] += ",cpu"  # for the answers to be compared with
    return settings


def _describe(check: Check) -> None:
    git = "git", "describe", "--always", "--dirty"
    with contextlib.suppress(OSError):
        commit = subprocess.run(git, cwd=worker.ROOT, capture_output=True, text=True, check=False)
        check.say(f"hstc_jax {commit.stdout.strip() or 'of an unknown commit'}")
    versions = (f"{name} {version_of(name)}" for name in _PACKAGES if version_of(name))
    check.say(f"Python {platform.python_version()}, {', '.join(versions)}")
    check.say(f"{platform.system()} on {platform.machine()}; {time.strftime('%Y-%m-%d')}")
    for name in sorted(os.environ):
        if name.startswith(("JAX_", "XLA_")) and not name.endswith(("_ADDRESS", "_DIR", "_FILE")):
            check.say(f"{name}={os.environ[name]}")
    if missing := lacking("check"):
        check.say(f"Missing or too old: {', '.join(missing)}. What needs them will fail.")
    check.run("device", share=0.2)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--out", type=Path, default=Path("results/device-check.txt"))
    parser.add_argument("--minutes", type=float, default=7.75, help="the most that it may take")
    options = parser.parse_args()
    for name in (x for x in options.parts if x not in PARTS):
        parser.error(f"no part is called {name}; there are {', '.join(PARTS)}")
    parts, began = options.parts or PARTS, time.monotonic()

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    check = Check(options.out, 60 * options.minutes)
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_AT_ONCE))
    # A part that stalls must leave time for those after it.
    later = [("sweeps",)] * ("sweeps" in parts) + [("speed", x) for x in JOBS if "speed" in parts]
    try:
        _describe(check)
        answers = (x for x in ANSWERS if x in parts)
        list(pool.map(lambda x: check.run(x, share=0.5 if later else 1), answers))
        for place, arguments in enumerate(later, 1):
            check.run(*arguments, share=1 if place == len(later) else 0.6)
    except KeyboardInterrupt:
        check.stop()
        check.say(f"{FAILED}interrupted")
    seconds = time.monotonic() - began
    check.say(f"{check.passed} passed and {check.failed} failed, in {seconds:.0f} s.")
    print(f"The report is in {options.out}")
    return bool(check.failed)


if __name__ == "__main__":
    sys.exit(main())
