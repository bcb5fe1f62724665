"""A sweep's state as bytes, and the test of whether stored work belongs to a scenario."""

import dataclasses
import io
import json
from typing import Any

import numpy as np

from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep._plan import Plan
from hstc_jax.sweep._scenario import Scenario, axes_of, to_json
from hstc_jax.sweep._tally import Tally

FORMAT_VERSION = 1


def to_bytes(plan: Plan, tally: Tally) -> bytes:
    """An .npz archive: its checksums are what reveal a damaged file."""
    header = {
        "format_version": FORMAT_VERSION,
        "scenario": to_json(plan.scenario),
        "schedulers": plan.schedulers,
        "columns": plan.columns,
    }
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **vars(tally))
    return buffer.getvalue()


def from_bytes(plan: Plan, data: bytes, name: str) -> Tally:
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:
                raise ValueError("bad checksum")
            header = json.loads(archive["header"].tobytes())
            check_version(header["format_version"], FORMAT_VERSION, name)
            tally = Tally(*(archive[field.name] for field in dataclasses.fields(Tally)))
    except SweepError:
        raise
    except Exception as error:  # zipfile and NumPy raise a dozen kinds for a broken archive
        raise SweepError(
            f"{name} is damaged; restore it, or delete it to compute the sweep again"
        ) from error
    check_same_sweep(plan, header["scenario"], header["schedulers"], int(tally.trials.max()), name)
    stored = [tuple(column) for column in header["columns"]]
    # Release 103da19 had no rechecks. Their share of its trials stays unknown.
    wanted = [x for x in plan.columns if x in stored or not plan.study.metrics[x.metric].failure]
    if stored != wanted:
        raise SweepError(f"{name} holds other metrics than these schedulers give; {WAY_OUT}")
    return tally.widened([column in stored for column in plan.columns])


def check_version(found: int, newest: int, name: str) -> None:
    if found > newest:
        raise SweepError(f"{name} has format {found}, from a newer hstc_jax; upgrade to open it")


WAY_OUT = "choose another folder, or discard it with --overwrite (overwrite=True)"


def identity(scenario: Scenario, schedulers: Any) -> dict[str, Any]:
    """What must stay the same for a run to go on: everything but `trials`."""
    keys = scenario.model_dump(exclude={"trials", "parameters"}) | scenario.parameters
    return keys | {
        "schedulers": list(schedulers),
        "order of axes": list(axes_of(scenario.parameters)),
    }


def check_same_sweep(plan: Plan, stored_json: str, schedulers: Any, trials: int, name: str) -> None:
    stored = identity(Scenario(**json.loads(stored_json)), schedulers)
    asked = identity(plan.scenario, plan.schedulers)
    changed = [key for key in stored | asked if stored.get(key) != asked.get(key)]
    if changed:
        raise SweepError(f"{name} is from a different scenario ({changed[0]} differs); {WAY_OUT}")
    if trials > plan.scenario.trials:
        raise SweepError(
            f"{name} already holds {trials:,} trials, more than the {plan.scenario.trials:,} "
            f"asked for; raise trials, {WAY_OUT}"
        )
