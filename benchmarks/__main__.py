"""Run the benchmarks. A ratio is a contender's time over that of the task's first contender."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

# XLA runs a loop of small operations on one core, so each core becomes a device.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(os.cpu_count()))

import jax
import pandas as pd

from benchmarks import applications, outage, sum_rate, sweeps

BENCHMARKS = {
    function.__name__: function
    for function in (
        *(sum_rate.gius, sum_rate.lbus, sum_rate.optimum, sum_rate.backtracking),
        *(outage.outage, outage.aoius, outage.selection, outage.sampler),
        *(sweeps.whole_sweep, sweeps.more_trials, sweeps.more_users, sweeps.compilation),
        *(applications.environment, applications.long_trace),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the draws")
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks.csv"))
    options = parser.parse_args()
    for name in set(options.names) - BENCHMARKS.keys():
        parser.error(f"no benchmark is called {name}")
    machine = {
        "device": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
        "host": f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}",
        "versions": ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "numba")),
    }
    print("; ".join(machine.values()))
    tables = []
    for name in options.names or BENCHMARKS:
        for rows in BENCHMARKS[name](0.02 if options.quick else 1.0):
            tables.append(pd.DataFrame(rows))
            shown = tables[-1].set_index("contender")[["ms", "ratio", "compile_s", "peak_mb"]]
            print(
                f"\n{rows[0]['task']}\n{shown.rename_axis(None).round(2).to_string()}", flush=True
            )
    options.out.parent.mkdir(parents=True, exist_ok=True)
    pd.concat(tables).assign(**machine).to_csv(options.out, index=False)


if __name__ == "__main__":
    main()
