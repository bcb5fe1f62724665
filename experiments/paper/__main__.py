"""Write the paper's figures with their data, and check the claims against the manual's verdicts."""

import argparse
import sys
import time
from pathlib import Path

import pandas as pd

from experiments.paper import cdi_time, csi_time, outage, sum_rate
from experiments.paper.common import Run

EXPERIMENTS = [
    sum_rate.against_rate,
    csi_time.against_users,
    csi_time.against_count,
    csi_time.spread,
    outage.convergence,
    outage.against_rate,
    cdi_time.beside_exhaustive,
    cdi_time.many_groups,
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    parser.add_argument("--quick", action="store_true", help="few trials; no claim about time")
    options = parser.parse_args()
    run, claims, began = Run(options.out, options.quick), [], time.perf_counter()
    for experiment in EXPERIMENTS:
        for claim in experiment(run):
            if not (claim.timed and run.quick):
                claims.append(claim)
                print(f"{'holds' if claim.holds else 'fails'}: {claim.statement}: {claim.measured}")
        print(f"[{time.perf_counter() - began:.0f} s]", flush=True)
    pd.DataFrame(claims).to_csv(run.folder / "claims.csv", index=False)
    for claim in claims:
        if claim.holds != claim.expected:
            sys.exit(f"error: the verdict is not the manual's on: {claim.statement}")
    print(f"Wrote the figures, their data and claims.csv in {run.folder}")


if __name__ == "__main__":
    main()
