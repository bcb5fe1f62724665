"""The wheel alone, away from the checkout: its commands, and the tutorial in a real kernel."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(*folder.glob("*.whl")) as wheel:
        wheel.extractall(folder)
    return folder


@pytest.fixture
def python(unpacked, tmp_path):
    """Run it in an empty folder, with the wheel's files ahead of the checkout's."""

    def run(*arguments):
        settings = {"PYTHONPATH": str(unpacked), "IPYTHONDIR": str(tmp_path / "ipython")}
        options = {"cwd": tmp_path, "env": os.environ | settings, "timeout": 300, "text": True}
        done = subprocess.run([sys.executable, *arguments], capture_output=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert run("-c", "import hstc_jax; print(hstc_jax.__file__)").startswith(str(unpacked))
    return run


@pytest.mark.slow
def test_a_scenario_and_a_pass(python, tmp_path):
    python("-m", "hstc_jax", "init", "my.toml")
    assert "num_users" in (tmp_path / "my.toml").read_text("utf-8")
    shutil.copy(ROOT / "samples" / "constellation.tle", tmp_path)
    site = ["--latitude", "40", "--longitude", "116", "--format", "csv", "--no-figure"]
    assert "range_km" in python("-m", "hstc_jax", "pass", "constellation.tle", *site)


EXECUTE = """
import nbclient, nbformat
from jupyter_client import AsyncKernelManager

notebook = nbformat.read("tutorial.ipynb", 4)
nbclient.NotebookClient(notebook, AsyncKernelManager(transport="ipc")).execute(cleanup_kc=True)
nbformat.write(notebook, "tutorial.ipynb")
"""


def shown(path):
    """Each cell's printed text and the kinds of its other output."""
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return [
        "".join("".join(x.get("text") or x["data"].keys()) for x in cell.get("outputs", []))
        for cell in cells
    ]


@pytest.mark.slow
def test_the_tutorial_shows_what_it_has_stored(python, tmp_path):
    stored = ROOT / "docs" / "tutorial.ipynb"
    shutil.copy(stored, tmp_path)
    python("-c", EXECUTE)
    assert shown(tmp_path / "tutorial.ipynb") == shown(stored)
    assert "image/png" in shown(stored)[-2]
    assert b"/Type3" not in (tmp_path / "results" / "tutorial" / "goodput.pdf").read_bytes()
