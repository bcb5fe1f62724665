"""Whether stored work belongs to a scenario. A run may grow, but nothing in it may change."""

import json
from typing import Any, NamedTuple

from hstc_jax.sweep._code import Code
from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep._fingerprint import fingerprint
from hstc_jax.sweep._grid import Grid
from hstc_jax.sweep._names import is_ours
from hstc_jax.sweep._scenario import own_schedulers, to_json
from hstc_jax.sweep._study import functions_of
from hstc_jax.sweep.engine import Plan

WAY_OUT = "choose another folder, or discard it with --overwrite (overwrite=True)"
_MAY_GROW = ("trials", "parameters", "together", "schedulers", "baseline", "histograms")
_STUDY = "the study"


class Identity(NamedTuple):
    """`scenario` is JSON, and `code` has a digest for each piece that is the user's own."""

    scenario: str
    schedulers: list[str]
    code: dict[str, str]


def identity_of(plan: Plan) -> Identity:
    scenario, study = plan.scenario, plan.study
    code = {
        f"scheduler {name!r}": (own.digest or "") + fingerprint(own.thing)
        for name, own in own_schedulers(scenario).items()
    }
    if not is_ours(study):
        digests = (
            own.digest or "" for own in (scenario.code or Code()).values() if own.thing is study
        )
        code[_STUDY] = next(digests, "") + fingerprint(*functions_of(study), study.prepare)
        chosen = (name for name in scenario.schedulers if name in study.schedulers)
        code |= {f"scheduler {name!r}": fingerprint(study.schedulers[name]) for name in chosen}
    return Identity(to_json(scenario), list(plan.schedulers), code)


def rows_in(asked: Identity, stored: Identity, trials: int, name: str, any_code: bool) -> list[int]:
    """Where each stored grid point lies in the grid that is asked for."""
    old, new = json.loads(stored.scenario), json.loads(asked.scenario)
    old_grid, new_grid = (Grid(x["parameters"], x.get("together", ())) for x in (old, new))
    row_of = {frozenset(point.items()): row for row, point in enumerate(new_grid.points())}
    rows = [row_of.get(frozenset(point.items()), -1) for point in old_grid.points()]

    changed = [key for key in old | new if key not in _MAY_GROW and old.get(key) != new.get(key)]
    kept = {
        "study": (_STUDY in stored.code) == (_STUDY in asked.code),
        "schedulers": set(stored.schedulers) <= set(asked.schedulers),
        "baseline": old.get("baseline") in (None, new.get("baseline")),
        "histograms": _bins(old).items() <= _bins(new).items(),
    }
    changed += [key for key, same in kept.items() if not same]
    changed += [_lost_value(old_grid, new_grid)] * (-1 in rows)
    if changed:
        raise SweepError(f"{name} is from a different scenario ({changed[0]} differs); {WAY_OUT}")
    for piece in () if any_code else stored.code:
        if asked.code.get(piece) != stored.code[piece]:
            raise SweepError(
                f"the code of {piece} has changed since {name} was stored; if its results cannot "
                f"have, go on with --accept-changed-code (accept_changed_code=True), or else "
                + WAY_OUT
            )
    if trials > new["trials"]:
        raise SweepError(
            f"{name} already holds {trials:,} trials, more than the {new['trials']:,} "
            f"asked for; raise trials, {WAY_OUT}"
        )
    return rows


def _bins(scenario: dict[str, Any]) -> dict[str, Any]:
    histograms = scenario.get("histograms", {})
    return {name: keys | {"percentiles": None} for name, keys in histograms.items()}


def _lost_value(old: Grid, new: Grid) -> str:
    before, now = ({k: set(x.tolist()) for k, x in grid.arrays().items()} for grid in (old, new))
    lost = (name for name in before | now if not before.get(name, {None}) <= now.get(name, set()))
    return next(lost, "together")


def check_version(found: int, newest: int, name: str) -> None:
    if found > newest:
        raise SweepError(f"{name} has format {found}, from a newer hstc_jax; upgrade to open it")
