"""The command in real processes. Every address is on the loopback interface, and is given."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

from hstc_jax import sweep
from tests.sweep import own_study

SCENARIO = """schedulers = ["opportunistic"]
parameters = { num_users = 4, rate = [0.5, 5], mean_snr = 20 }
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    started = []

    def process(*options, **environment):
        command = [sys.executable, "-m", "hstc_jax", "sweep", "s.toml", *map(str, options)]
        environment = (
            os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"} | environment
        )
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes))
        return started[-1]

    yield process
    for child in started:
        child.kill()
        child.communicate()


@pytest.mark.parametrize(
    ("command", "text", "complaint"),
    [
        ("sweep", SCENARIO.replace("mean_snr", "mean_sn"), "mean_sn"),
        ("schedule --rate 1", "user,snr_db\na,3\na,4\n", "already in row"),
        ("select --rate 1 --count 1", "group,mean_snr\na,-3\n", "linear value"),
        ("fit", "gain\n1\nabc\n", "row 3"),
        ("pass --latitude 40 --longitude 116", "No GP data found", "line 1"),
    ],
)
def test_a_bad_file_is_refused_before_jax_loads(tmp_path, command, text, complaint):
    (tmp_path / "bad.txt").write_text(text)
    python = [sys.executable, "-X", "importtime", "-m", "hstc_jax"]
    done = subprocess.run(
        [*python, *command.split(), "bad.txt"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    *imports, error = done.stderr.splitlines()
    loaded = {line.split("|")[-1].strip() for line in imports}
    assert done.returncode != 0
    assert complaint in error
    assert "numpy" in loaded
    assert "jax" not in loaded


_MAKES_A_SCENARIO = """
import jax
from hstc_jax.sweep import Scenario

link = {"frequency_ghz": 2, "eirp_dbw": 9, "g_over_t_db": 1, "bandwidth_mhz": 1, "direct_snr": 2}
link |= {"altitude_km": 600, "elevation": 30, "shadowing": "by_elevation", "satellite_inr": 1}
Scenario(parameters={"num_users": 3, "rate": 1, "mean_snr": 9, "user_rician_k": 2} | link)
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count())
"""


def test_jax_can_still_be_set_up_after_a_scenario_is_made():
    ended = subprocess.run(
        [sys.executable, "-c", _MAKES_A_SCENARIO], capture_output=True, text=True
    )
    assert ended.stdout == "3\n", ended.stderr


_FAILS_WHILE_COMPILING = """
import time, jax
from hstc_jax import sweep
from hstc_jax.sweep import _run

def slow(lowered):
    time.sleep(0.5)
    print("compiled", flush=True)

jax.stages.Lowered.compile, _run.store.load_writers = slow, lambda: 1 / 0
sweep.run("s.toml", out="results")
"""


@pytest.mark.slow
def test_an_error_lets_the_compiler_end_before_python_does(start, tmp_path):
    command = [sys.executable, "-c", _FAILS_WHILE_COMPILING]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (ended.returncode, ended.stdout) == (1, "compiled\n")
    assert "ZeroDivisionError" in ended.stderr


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def pair(start, *options, **environment):
    cluster = ["--coordinator", f"127.0.0.1:{free_port()}", "--num-processes", 2]
    common = ["--distributed", *cluster, "--timeout", 15, "--checkpoint-seconds", 0, *options]
    return [start(*common, "--process-id", index, **environment) for index in range(2)]


@pytest.mark.slow
def test_losing_a_process_ends_the_other_and_the_pair_resumes(start, tmp_path):
    lead, other = pair(start, "--trials", 10**9)
    checkpoint, deadline = tmp_path / "results" / "checkpoint.npz", time.monotonic() + 120
    while not checkpoint.exists():
        assert lead.poll() is None, lead.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.01)
    other.kill()
    remarks = lead.communicate(timeout=120)[1]
    assert lead.returncode != 0
    assert "run it again to resume" in remarks

    with np.load(checkpoint) as stored:
        trials = int(stored["trials"].max()) + 10_001
    processes = pair(start, "--trials", trials)
    outputs = [process.communicate(timeout=120) for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outputs
    assert ["opportunistic" in printed for printed, _ in outputs] == [True, False]
    found = sweep.load(tmp_path / "results")
    alone = sweep.run(sweep.Scenario.from_file(tmp_path / "s.toml").replace(trials=trials))
    assert found.attrs["device"].startswith("2 x")
    xr.testing.assert_allclose(found, alone, rtol=1e-6)
    xr.testing.assert_equal(found.users_served, alone.users_served)


@pytest.mark.slow
def test_a_pair_adds_to_a_users_study(start, tmp_path):
    code = Path(own_study.__file__)
    keys = 'study = "STUDY"\nbaseline = "first"\nhistograms.gain = { start = 0, stop = 8 }\n'
    text, file = keys + "[parameters]\nbranches = 2\nthreshold = ", tmp_path / "s.toml"
    file.write_text(text + "[1]")
    sweep.run(sweep.Scenario.from_file(file, code=code), out=tmp_path / "results")
    file.write_text(text + "[2, 1]")
    processes = pair(start, "--code", code)
    outputs = [process.communicate(timeout=120) for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outputs
    assert "Resumed" in outputs[0][1]
    found = sweep.load(tmp_path / "results")
    alone = sweep.run(sweep.Scenario.from_file(file, code=code))
    xr.testing.assert_allclose(found, alone, rtol=1e-6, atol=1e-12)
    xr.testing.assert_equal(found.gain_histogram, alone.gain_histogram)


@pytest.mark.slow
def test_slurms_report_and_sigterm_just_after_joining(start):
    slurm = {"SLURM_JOB_ID": "1", "SLURM_NODEID": "0", "SLURM_GPUS_ON_NODE": "4"}
    processes = pair(start, "--trials", 10**9, **slurm)
    said = (line for line in processes[0].stderr if "GPU" in line)
    assert next(said) == "Slurm: each of 2 processes took 0 GPUs\n"
    assert "4 of the job's 4 GPUs are idle" in next(said)
    for process in processes:
        process.terminate()
    for process in processes:
        process.communicate(timeout=60)
        assert process.returncode in (-signal.SIGTERM, 128 + signal.SIGTERM)


@pytest.mark.slow
def test_the_command_shows_that_it_compiles_and_then_ends_cleanly_on_sigterm(start, tmp_path):
    (tmp_path / "s.toml").write_text(
        (Path(sweep.__file__).parent / "examples/outage.toml").read_text()
    )
    process, shown = start(FORCE_COLOR="1", TERM="xterm", XDG_CACHE_HOME=str(tmp_path)), ""
    while "Compiling" not in shown:
        shown += (letter := process.stderr.read(1))
        assert letter, shown
    process.terminate()
    shown += process.communicate(timeout=120)[1]
    assert process.returncode == 128 + signal.SIGTERM
    assert "Interrupted before the first trial" in shown
    assert "Sweeping" not in shown


@pytest.mark.slow
@pytest.mark.parametrize("way", ["given", "detected", "bound elsewhere"])
def test_process_0_listens_on_one_address_until_ctrl_c(start, way):
    port, host = free_port(), "127.0.0.2" if way == "bound elsewhere" else "127.0.0.1"
    options = ["--coordinator", f"localhost:{port}", "--num-processes", 2, "--process-id", 0]
    options += ["--bind-address", f"{host}:{port}"] * (way == "bound elsewhere")
    slurm = {"JOB_ID": "1", "STEP_NODELIST": "localhost,localhost", "NTASKS": "2"}
    slurm = {f"SLURM_{name}": x for name, x in (slurm | {"PROCID": "0", "LOCALID": "0"}).items()}
    if way == "detected":
        lead = start("--distributed", JAX_COORDINATOR_PORT=str(port), **slurm)
    else:
        lead = start("--distributed", *options)
    listening, deadline = set(), time.monotonic() + 120
    while host not in listening:
        assert lead.poll() is None, lead.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.3)
        sockets = psutil.Process(lead.pid).net_connections()
        listening = {x.laddr.ip.removeprefix("::ffff:") for x in sockets if x.status == "LISTEN"}
        assert listening <= {host, "::1"}
    lead.send_signal(signal.SIGINT)
    lead.communicate(timeout=30)
    assert lead.returncode == -signal.SIGINT


def test_a_port_that_is_taken_is_refused_in_one_line(hstc):
    Path("s.toml").write_text(SCENARIO)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        options = "--coordinator", address, "--num-processes", 2, "--process-id", 0
        (line,) = hstc("sweep", "s.toml", "--distributed", *options)[2].splitlines()
    assert line.startswith(f"error: process 0 cannot listen on {address}")


@pytest.mark.slow
def test_compiled_code_is_reused_and_a_truncated_entry_heals(start, tmp_path):
    def hit(out):
        options = {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
        log = start("--out", out, **options).communicate(timeout=120)[1]
        assert "Error reading" not in log
        return "compilation cache hit for 'jit_step'" in log

    assert not hit("a")
    (entry,) = tmp_path.glob("hstc_jax/compiled/jit_step-*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    assert [hit("b"), hit("c")] == [False, True]
