"""Whether stored work belongs to a scenario. A run may grow, but nothing in it may change."""

import functools
import hashlib
import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

from hstc_jax._core.platform import platform
from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep._grid import Grid
from hstc_jax.sweep._names import Code, is_ours
from hstc_jax.sweep._scenario import own_schedulers, to_json, written_study
from hstc_jax.sweep.engine import Fingerprint, Plan, fingerprint_of

FORMAT_VERSION = 3  # of the results and the checkpoint
WAY_OUT = "choose another folder, or discard it with --overwrite (overwrite=True)"
OTHER_REVISION = "is from a release that drew other random numbers, so it takes no more trials"
_MAY_GROW = ("trials", "parameters", "together", "schedulers", "baseline", "histograms")
STUDY = "the study"


class Identity(NamedTuple):
    """`scenario` is JSON. `code` has each of its pieces that is the user's, and that file's digest.

    `digests` are those of a `Fingerprint`.
    """

    scenario: str
    schedulers: list[str]
    code: dict[str, str]
    digests: dict[str, dict[str, str]]


def piece_of(scheduler: str) -> str:
    return f"scheduler {scheduler!r}"


def identity_of(plan: Plan) -> Identity:
    scenario, study = plan.scenario, written_study(plan.scenario)
    code = {piece_of(name): own.digest or "" for name, own in own_schedulers(scenario).items()}
    if not is_ours(study):
        files = (own.digest for own in (scenario.code or Code()).values() if own.thing is study)
        code[STUDY] = next(files, None) or ""
        code |= {piece_of(name): "" for name in scenario.schedulers if name in study.schedulers}
    return Identity(to_json(scenario), list(plan.schedulers), code, plan.fingerprint.digests)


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


def as_it_was(plan: Plan, stored: Identity) -> Fingerprint:
    """What today's code makes of the stored scenario, which the one asked for may have outgrown."""
    old, new = json.loads(stored.scenario), json.loads(to_json(plan.scenario))
    keys = {key: old.get(key) for key in ("trials", "parameters", "together")}
    # Only `prepare` is told the number of trials.
    keys |= {"trials": new["trials"]} if plan.study.prepare is None else {}
    same = keys.items() <= (dict.fromkeys(keys) | new).items()
    if not stored.digests or (same and stored.schedulers == list(plan.schedulers)):
        return plan.fingerprint
    listed = [name for name in stored.schedulers if name in plan.scenario.schedulers]
    functions = plan.scheduler_functions
    beside = {x: functions[x] for x in stored.schedulers if x in functions and x not in listed}
    return fingerprint_of(plan.scenario.replace(**keys, schedulers=listed), beside)


def rows_in(
    asked: Identity, stored: Identity, trials: int, name: str, may_grow: bool = True
) -> list[int]:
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
    if has_grown and not may_grow:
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
