"""Run the benchmarks. A ratio is a contender's time over that of the task's first contender."""

import argparse
import csv
import importlib
import os
import platform
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

from benchmarks import worker

BENCHMARKS = {
    "sweeps": (
        "gius_sweep",
        "low_rate_sweep",
        "lbus_sweep",
        "own_study",
        "outage_sweep",
        "more_trials",
    ),
    "sum_rate": ("gius", "schedules", "more_users", "optimum", "hard_draw"),
    "outage": ("outage", "aoius", "selection", "sampler"),
    "models": ("assumptions", "orders", "rare_outage"),
    "systems": (
        "simulator",
        "relayed_simulator",
        "amplified_outage",
        "papers_system",
        "general_searches",
    ),
    "edits": ("edits", "other_edits", "grid", "outage_study"),
    "waiting": ("first_calls", "first_sweeps", "cold_start", "command"),
    "applications": ("environment", "adapter", "long_table", "long_trace"),
    "gradients": ("gradients",),
    "orbits": ("orbits",),
    "stale": ("stale",),
    "antennas": ("antennas", "antenna_quality", "antenna_memory"),
}
MODULE_OF = {name: module for module, names in BENCHMARKS.items() for name in names}
BY_NAME_ONLY = (
    "own_study",
    "outage_sweep",
    "command",
    "first_sweeps",
    "cold_start",
    "optimum",
    "sampler",
    *BENCHMARKS["edits"],
    *BENCHMARKS["models"],
    *BENCHMARKS["systems"],
    *BENCHMARKS["applications"],
    "gradients",
    "orbits",
    "stale",
    *BENCHMARKS["antennas"],
)
COLUMNS = ("task", "contender", "ms", "ratio", "compile_s", "memory_mb")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    names = f"any of {', '.join(MODULE_OF)}; by default all but {', '.join(BY_NAME_ONLY)}"
    parser.add_argument("names", nargs="*", help=names)
    parser.add_argument(
        "--against", metavar="COMMIT", help="run that commit too, in the same turns"
    )
    parser.add_argument("--cores", type=int, help="use only so many, on Linux")
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the draws")
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks.csv"), help="added to")
    options = parser.parse_args()
    for name in set(options.names) - MODULE_OF.keys():
        parser.error(f"no benchmark is called {name}")
    if options.cores is not None:
        usable = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
        if not 1 <= options.cores <= len(usable):
            parser.error(f"--cores can pin from 1 to {len(usable)} cores here")
        os.sched_setaffinity(0, usable[: options.cores])
    return options


def main() -> None:
    options = parse()
    import pandas as pd  # these count the cores as they load

    from benchmarks.harness import OURS, Bench
    from hstc_jax._core.platform import usable_cores

    trees = {OURS: worker.ROOT}
    with Bench(trees, usable_cores(), 0.02 if options.quick else 1.0) as bench:
        if options.against:
            folder = Path(bench.enter_context(tempfile.TemporaryDirectory()))
            trees[options.against] = worker.extract(options.against, folder)
        machine = {
            "began": time.strftime("%Y-%m-%d %H:%M:%S"),
            "device": bench.worker(worker.ROOT, 1).call(worker.describe),
            "host": f"{bench.cores} cores, {platform.machine()}",
            "versions": ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "numba")),
        }
        print("; ".join(machine.values()))
        options.out.parent.mkdir(parents=True, exist_ok=True)
        file = bench.enter_context(options.out.open("a", newline=""))
        writer = csv.DictWriter(file, [*COLUMNS, *machine])
        if not file.tell():
            writer.writeheader()
        for name in options.names or [name for name in MODULE_OF if name not in BY_NAME_ONLY]:
            module = importlib.import_module(f"benchmarks.{MODULE_OF[name]}")
            for rows in getattr(module, name)(bench):
                writer.writerows(row | machine for row in rows)
                file.flush()  # an interrupted run keeps what it has measured
                shown = pd.DataFrame(rows, columns=COLUMNS[1:]).set_index("contender").round(2)
                print(
                    f"\n{rows[0]['task']}\n{shown.rename_axis(None).to_string(na_rep='')}",
                    flush=True,
                )


if __name__ == "__main__":
    try:
        main()
    except (KeyboardInterrupt, ValueError) as error:
        raise SystemExit(str(error) or "Interrupted; what was measured is stored.") from None
