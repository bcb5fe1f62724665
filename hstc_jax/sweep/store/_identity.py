"""Whether stored work belongs to a scenario. A run may grow, but nothing in it may change."""

import functools
import hashlib
import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hstc_jax._core.platform import platform
from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep._grid import Grid
from hstc_jax.sweep._names import Code, is_ours
from hstc_jax.sweep._scenario import own_schedulers, to_json, written_study
from hstc_jax.sweep._study import REVISION
from hstc_jax.sweep.engine import Plan

FORMAT_VERSION = 3  # of the results and the checkpoint
WAY_OUT = "choose another folder, or discard it with --overwrite (overwrite=True)"
OTHER_REVISION = "is from a release that drew other random numbers, so it takes no more trials"
_MAY_GROW = ("trials", "parameters", "together", "schedulers", "baseline", "histograms")
STUDY = "the study"


class Identity(NamedTuple):
    """`scenario` is JSON. `code` has each of its pieces that is the user's, and that file's digest.

    `digests` are those of a `Fingerprint`. A checkpoint also knows the `libraries` that they were
    `traced_with`.
    """

    scenario: str
    schedulers: list[str]
    code: Mapping[str, str] = {}
    digests: Mapping[str, dict[str, str]] = {}
    revision: int = 0
    traced_with: Mapping[str, str] = {}


def piece_of(scheduler: str) -> str:
    return f"scheduler {scheduler!r}"


def identity_of(plan: Plan) -> Identity:
    scenario, study = plan.scenario, written_study(plan.scenario)
    code = {piece_of(name): own.digest or "" for name, own in own_schedulers(scenario).items()}
    if not is_ours(study):
        files = (own.digest for own in (scenario.code or Code()).values() if own.thing is study)
        code[STUDY] = next(files, None) or ""
        code |= {piece_of(name): "" for name in scenario.schedulers if name in study.schedulers}
    digests = plan.fingerprint.digests
    return Identity(to_json(scenario), list(plan.schedulers), code, digests, REVISION)


def libraries() -> dict[str, str]:
    """All that a trace depends on but the user's code. Our own version may outlast a change."""
    modules = {name: x for name, x in sys.modules.copy().items() if "." not in name}
    versions = {name: getattr(x, "__dict__", {}).get("__version__") for name, x in modules.items()}
    found = {name: x for name, x in versions.items() if isinstance(x, str) and name[:1] != "_"}
    return found | {"hstc_jax": _our_source(), "the device": platform()}


@functools.cache
def _our_source() -> str:
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def rows_in(asked: Identity, stored: Identity, trials: int, name: str) -> list[int]:
    """Where each stored grid point lies in the grid that is asked for."""
    old, new = json.loads(stored.scenario), json.loads(asked.scenario)
    old_grid, new_grid = (Grid(x["parameters"], x.get("together", ())) for x in (old, new))
    row_of = {frozenset(point.items()): row for row, point in enumerate(new_grid.points())}
    rows = [row_of.get(frozenset(point.items()), -1) for point in old_grid.points()]

    changed = [key for key in old | new if key not in _MAY_GROW and old.get(key) != new.get(key)]
    kept = {
        "study": (STUDY in stored.code) == (STUDY in asked.code),
        "schedulers": set(stored.schedulers) <= set(asked.schedulers),
        "baseline": old.get("baseline") in (None, new.get("baseline")),
        "histograms": _bins(old).items() <= _bins(new).items(),
    }
    changed += [key for key, same in kept.items() if not same]
    changed += [_lost_value(old_grid, new_grid)] * (-1 in rows)
    if changed:
        raise SweepError(f"{name} is from a different scenario ({changed[0]} differs); {WAY_OUT}")
    if trials > new["trials"]:
        raise SweepError(
            f"{name} already holds {trials:,} trials, more than the {new['trials']:,} "
            f"asked for; raise trials, {WAY_OUT}"
        )
    has_grown = (
        new["trials"] > old["trials"]
        or new_grid.size > old_grid.size
        or len(asked.schedulers) > len(stored.schedulers)
        or (old.get("baseline"), _bins(old)) != (new.get("baseline"), _bins(new))
    )
    if has_grown and stored.revision != asked.revision:
        raise SweepError(f"{name} {OTHER_REVISION}; {WAY_OUT}")
    return rows


def _bins(scenario: dict[str, Any]) -> dict[str, Any]:
    histograms = scenario.get("histograms", {})
    return {name: keys | {"percentiles": None} for name, keys in histograms.items()}


def _lost_value(old: Grid, new: Grid) -> str:
    before, now = ({k: set(x.tolist()) for k, x in grid.arrays().items()} for grid in (old, new))
    lost = (name for name in before | now if not before.get(name, {None}) <= now.get(name, set()))
    return next(lost, "together")


def check_format(found: int, name: object) -> None:
    if found > FORMAT_VERSION:
        raise SweepError(f"{name} has format {found}, from a newer hstc_jax; upgrade to open it")
