"""A constellation over a site: beside Skyfield and SGP4's array interface, and as a command."""

import itertools
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sgp4.io import fix_checksum

from benchmarks import worker
from benchmarks.harness import OURS, Bench, close, peer, race, table
from benchmarks.peers import skyfield_sky

_SITE = (40, 116)
_IN_A_PLANE = 25
_BUDGET = ("--frequency-ghz=2", "--eirp-dbw=10", "--g-over-t-db=1.1", "--bandwidth-mhz=1")
_GROUPS = ("--groups", worker.ROOT / "samples/groups.csv", "--rate=0.2", "--max-outage=0.02")


def _constellation(planes: int) -> Iterator[str]:
    """Invented, 550 km up."""
    for number, (plane, place) in enumerate(itertools.product(range(planes), range(_IN_A_PLANE))):
        node, anomaly = 360 * plane / planes, (360 * place / _IN_A_PLANE + 5.3 * plane) % 360
        first = f"1 {number + 1:05}U 26001A   26060.00000000  .00000000  00000-0  10000-4 0    0"
        second = f"2 {number + 1:05}  53.0000 {node:8.4f} 0001000  80.0000 {anomaly:8.4f} 15.06"
        yield f"S{number}\n{fix_checksum(first)}\n{fix_checksum(second + '000000    0')}\n"


def _ranges(path: Path) -> np.ndarray:
    from hstc_jax import files

    return files.follow(files.read_orbits(path), *_SITE, minutes=1440).steps.range_km.to_numpy()


def orbits(bench: Bench) -> Iterator[Any]:
    planes = math.ceil(40 * bench.scale)
    task = f"{planes * _IN_A_PLANE:,} satellites at 10 s steps"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        path = folder / "orbits.tle"
        path.write_text("".join(_constellation(planes)))
        scene = path, *_SITE, np.arange(0, 86_400, 10)
        contenders = bench.only(OURS).called(_ranges, path)
        contenders["SatrecArray and NumPy"] = peer(skyfield_sky.all_at_once, *scene)
        contenders["Skyfield"] = peer(skyfield_sky.one_by_one, *scene)
        yield race(f"A day of {task}", contenders, close(1e-7))

        site = (f"--latitude={_SITE[0]}", f"--longitude={_SITE[1]}")
        command = ("pass", path, *site, *_BUDGET, "--format=csv", "--figure", folder / "pass.png")
        runs = {
            "a day": ("--minutes=1440",),
            "a day with groups, compiling": ("--minutes=1440", *_GROUPS),
            "the same again": ("--minutes=1440", *_GROUPS),
            "ten days with groups": ("--minutes=14400", *_GROUPS),
        }
        found = {k: worker.run_command(worker.ROOT, folder, *command, *x) for k, x in runs.items()}
        yield table(f"hstc pass, {task}", found)
