"""GPUs, Slurm, the compilation cache and full disks."""

import errno
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from hstc_jax.cli._cluster import Process, describe
from hstc_jax.cli._devices import gpu_extras


@pytest.mark.parametrize(
    ("gpu", "verdict"),
    [
        ("NVIDIA H100, 9.0, 580.65.06", "the cuda extra suits it"),
        ("NVIDIA A100, 8.0, 550.54.15", "the cuda12 extra suits it"),
        ("Tesla V100, 7.0, 580.65.06", "the cuda12 extra suits it"),
        ("Tesla K80, 3.7, 470.82.01", "too old for either extra"),
        ("Some GPU, [N/A], 470.82.01", "jax[cuda12]"),
    ],
)
def test_devices_names_the_extra_for_a_gpu_and_driver(hstc, monkeypatch, tmp_path, gpu, verdict):
    tool = tmp_path / "nvidia-smi"
    tool.write_text(f"#!/bin/sh\necho '{gpu}'\n")
    tool.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    status, printed, _ = hstc("devices")
    assert (status, verdict in printed) == (0, True)
    assert gpu_extras() == re.findall(r"the (\w+) extra", verdict)


@pytest.mark.parametrize(
    ("processes", "lines"),
    [
        ([(0, 1, 2), (0, 1, 2)], ["each of 2 processes took 1 GPU"]),
        ([(0, 1, 4), (1, 1, 4)], ["took 1 GPU", "6 of the job's 8 GPUs are idle: start a task"]),
        ([(0, 4, 4), (0, 4, 4)], ["took 4 GPUs", "several processes took the same GPUs"]),
        ([(0, 4, 4), (1, 2, 0)], ["the 2 processes took 4, 2 GPUs"]),
    ],
)
def test_what_slurms_processes_took(processes, lines):
    said = list(describe([Process(*row) for row in processes]))
    assert [part in line for part, line in zip(lines, said, strict=True)] == [True] * len(lines)


def test_a_slurm_job_whose_gpus_jax_cannot_see(hstc, monkeypatch):
    assert hstc("devices")[2] == ""
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setenv("SLURM_JOB_GPUS", "0,1")
    assert "2 of the job's 2 GPUs are idle: JAX sees none" in hstc("devices")[2]


def test_the_cache_keeps_to_its_limit_beside_an_earlier_releases_entries(tmp_path):
    earlier = tmp_path / "hstc_jax" / "jit_f-0-cache"
    earlier.parent.mkdir()
    earlier.write_bytes(bytes(10))
    program = (
        "from hstc_jax.cli import _runtime; _runtime._MAX_BYTES = 20_000; _runtime.configure()\n"
        "import jax\nfor size in range(1, 30): jax.jit(lambda: jax.numpy.ones(size))()"
    )
    settings = {name: x for name, x in os.environ.items() if "CACHE" not in name}
    settings["XDG_CACHE_HOME"] = str(tmp_path)
    ended = subprocess.run([sys.executable, "-c", program], env=settings, capture_output=True)
    assert (ended.returncode, ended.stderr) == (0, b"")
    sizes = [entry.stat().st_size for entry in tmp_path.glob("hstc_jax/compiled/*-cache")]
    assert 1 < len(sizes) < 29
    assert sum(sizes) <= 20_000


def test_init_on_a_full_disk_leaves_nothing(hstc, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        assert hstc("init") == (1, "", "error: scenario.toml: No space left on device\n")
    assert os.listdir() == []
    assert hstc("init")[0] == 0


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's full device")
def test_output_to_a_full_disk_is_a_one_line_error():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "hstc_jax", "--version"]
        ended = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (ended.returncode, ended.stderr.count("\n")) == (1, 1)
    assert "No space left on device" in ended.stderr
