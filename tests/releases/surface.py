"""What a release promises, as plain data. To pin one, check it out and run:

python -m tests.releases.surface tests/releases/COMMIT
"""

import csv
import dataclasses
import importlib
import inspect
import io
import json
import re
import subprocess
import sys
import tempfile
import typing
from pathlib import Path

import jax
import typer

from hstc_jax import sweep
from hstc_jax.cli._app import app

SAMPLES = Path(__file__).parents[2] / "samples"
PACKAGES = ("channel", "link", "sic", "csi", "cdi", "mimo", "system", "learn", "files", "sweep")
_NOT_OURS = ("_", "model_", "tree_")  # private, or called by pydantic and JAX


def _shown(default):
    return re.sub(r" at 0x\w+", "", repr(default))


def arguments_of(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _shown(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members_of(cls):
    """Each of our own public methods with its arguments, and each other attribute with None."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("hstc_jax")]
    names = {name for base in ours for name in vars(base) if not name.startswith(_NOT_OURS)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    if any("__init__" in vars(base) for base in ours):
        names.add("__init__")
    found = {name: getattr(cls, name, None) for name in sorted(names)}
    return {name: arguments_of(x) if callable(x) else None for name, x in found.items()}


def python_names():
    names = {}
    for package in PACKAGES:
        module = importlib.import_module(f"hstc_jax.{package}")
        for name in module.__all__:
            thing, path = getattr(module, name), f"{package}.{name}"
            if inspect.isclass(thing):
                names |= {f"{path}.{key}": x for key, x in members_of(thing).items()}
                names[path] = [base.__name__ for base in thing.__mro__]
            else:
                names[path] = arguments_of(thing) if callable(thing) else repr(thing)
    fields = sweep.Scenario.model_fields
    return names | {f"sweep.Scenario.{key}": repr(x.default) for key, x in fields.items()}


def flags():
    group, found = typer.main.get_command(app), {}
    for name, command in {"": group, **group.commands}.items():
        positions = iter(range(len(command.params)))
        hints = typing.get_type_hints(command.callback)
        for given in command.params:
            spellings = given.opts if given.param_type_name == "option" else [next(positions)]
            default = None if given.required else given.default
            for spelling in spellings:
                found[f"{name} {spelling}"] = "required" if given.required else str(default)
                for choice in _choices(hints[given.name]):
                    found[f"{name} {spelling}={choice}"] = "accepted"
    return found


def _choices(hint):
    """Those of a `Literal`, which may be optional."""
    if typing.get_origin(hint) is typing.Literal:
        return typing.get_args(hint)
    return [choice for inner in typing.get_args(hint) for choice in _choices(inner)]


_LINK = "--link {stored}/link/fit.csv --relay-power-db 20"
COMMANDS = {
    "schedule": "schedule {samples}/terminals.csv --rate 1 --relay-snr-db 15",
    "trace": "schedule {samples}/trace.csv --rate 1.5 --scheduler optimal",
    "fit groups": "fit {samples}/snr_samples.csv --out groups",
    "fit link": "fit {samples}/link_samples.csv --out link",
    "select": f"select {{stored}}/groups/fit.csv --rate 0.1 --count 3 {_LINK}",
    "pass": (
        "pass {samples}/constellation.tle --latitude 40 --longitude 116 --step-seconds 7200 "
        "--frequency-ghz 2 --eirp-dbw 10 --g-over-t-db 1.1 --bandwidth-mhz 1"
    ),
}
SCENARIOS = {
    "sum_rate": {
        "schedulers": ["gius", "optimal", "tdma"],
        "parameters": {"num_users": 5, "rate": [0.5, 2], "mean_snr_db": 13, "relay_snr": 90},
    },
    "outage": {
        "schedulers": ["aoius", "optimal"],
        "parameters": {
            **{"num_groups": 4, "max_mean_snr": 200, "num_scheduled": 2, "rate": [0.1, 0.5]},
            **{"relay_power_db": 20, "elevation": 40, "fades_per_trial": 10},
        },
    },
    "sum_rate of stale reports": {
        "schedulers": ["gius", "lbus", "upper_bound"],
        "parameters": {
            **{"num_users": [4, 30], "rate": 0.7, "mean_snr": 20},
            **{"correlation": 0.9, "margin_db": [0, 2]},
        },
    },
    "sum_rate with antennas": {
        "schedulers": ["mimo.schedule"],
        "parameters": {"num_users": 5, "rate": [1, 2], "mean_snr": 20, "relay_antennas": 2},
    },
}


def columns_of(text):
    header, *rows = csv.reader(io.StringIO(text))
    return {name: [row[index] for row in rows] for index, name in enumerate(header)}


def key_paths(document, above=""):
    if isinstance(document, list):
        return sorted({path for item in document for path in key_paths(item, above)})
    if isinstance(document, dict):
        return [path for key, x in document.items() for path in key_paths(x, f"{above}/{key}")]
    return [above]


def printed(name, run, stored):
    """A command's CSV columns and JSON keys. `run` gives the output for some arguments."""
    words = [word.format(samples=SAMPLES, stored=stored) for word in COMMANDS[name].split()]
    text, document = (run(*words, "--format", form) for form in ("csv", "json"))
    return {"columns": columns_of(text), "keys": key_paths(json.loads(document))}


def swept(name):
    with tempfile.TemporaryDirectory() as folder:
        scenario = sweep.Scenario(study=name.split()[0], seed=7, trials=60, **SCENARIOS[name])
        results = sweep.run(scenario, out=folder, devices=jax.devices()[:1])
        files = [path.name for path in Path(folder).glob("[!.]*")]
        columns = columns_of((Path(folder) / "results.csv").read_text())
    return {"columns": columns, "keys": sorted([*results.attrs, *results.variables, *files])}


def record(folder):
    def run(*words):
        command = [sys.executable, "-m", "hstc_jax", *words]
        return subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout.decode()

    folder.mkdir()
    surface = {
        "names": python_names(),
        "flags": flags(),
        "commands": {name: printed(name, run, folder) for name in COMMANDS},
        "sweeps": {name: swept(name) for name in SCENARIOS},
    }
    for figure in folder.rglob("*.png"):
        figure.unlink()
    for part, entries in surface.items():
        lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
        (folder / f"{part}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
