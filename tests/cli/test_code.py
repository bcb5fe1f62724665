"""`hstc sweep --code`, the one way that a command runs a user's code."""

from pathlib import Path

import pytest

from hstc_jax import sweep

CODE = """
from pathlib import Path
import jax
from hstc_jax import sweep
from hstc_jax.csi import tdma
from my_neighbour import SCALE

Path("loaded").touch()

def everyone(snr, rate):
    return snr > 0

def trial(key, rate):
    return {"x": SCALE * rate * jax.random.uniform(key)}

outage = sweep.Study(trial)
"""
STUDY = 'study = "outage"\ntrials = 500\n[parameters]\nrate = [1, 2]\n'
SCHEDULER = (
    'schedulers = ["tdma", "everyone"]\n[parameters]\nnum_users = 2\nrate = 1\nmean_snr = 9\n'
)


@pytest.fixture(autouse=True)
def written(hstc):
    texts = {"mine.py": CODE, "my_neighbour.py": "SCALE = 2", "a.toml": STUDY, "b.toml": SCHEDULER}
    for name, text in texts.items():
        Path(name).write_text(text)


def test_a_study_runs_and_a_changed_file_is_refused_unless_asked(hstc):
    command = ["sweep", "a.toml", "--code", "mine.py"]
    assert hstc(*command)[0] == 0
    assert sweep.load("results").x.values == pytest.approx([1, 2], rel=0.1)
    assert "nothing is left to compute" in hstc(*command)[2]
    Path("mine.py").write_text(CODE + "# a remark\n")
    stored = Path("results/checkpoint.npz").read_bytes()
    status, _, remarks = hstc(*command, "--trials", 900)
    assert (status, remarks.count("\n"), "--accept-changed-code" in remarks) == (1, 1, True)
    assert Path("results/checkpoint.npz").read_bytes() == stored
    assert "at 500 of 900" in hstc(*command, "--trials", 900, "--accept-changed-code")[2]
    assert hstc(*command, "--trials", 900)[0] == 0

    Path("loaded").unlink()
    assert hstc("plot", "results", "--width", "single", "--linear", "--out", "x.svg")[0] == 0
    assert "<svg" in Path("x.svg").read_text()
    assert hstc("sweep", "a.toml")[0] == 1
    assert not Path("loaded").exists()


def test_a_scheduler_runs_and_its_failures_are_one_line(hstc):
    status, printed, remarks = hstc("sweep", "b.toml", "--code", "mine.py")
    assert (status, "everyone" in printed) == (0, True)
    warning, _ = remarks.strip().splitlines()
    assert warning.startswith("warning: ")
    assert "schedules from 'everyone'" in warning


@pytest.mark.parametrize("text", ['code = "mine.py"\n' + SCHEDULER, SCHEDULER])
def test_a_scenario_alone_loads_nothing(hstc, text):
    Path("b.toml").write_text(text)
    status, _, remarks = hstc("sweep", "b.toml")
    assert (status, "--code" in remarks, Path("loaded").exists()) == (1, True, False)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def f(:", "mine.py is not valid Python"),
        ("import no_such_module", "mine.py, line 1, `import no_such_module`: ModuleNotFoundError"),
        ("def everyon(snr, rate): ...", "did you mean 'everyon'"),
        ("def tdma(snr, rate): ...", "'tdma' is a built-in scheduler"),
        ("def everyone(snr): ...", "cannot take a trial's arguments"),
        ("def everyone(snr, rate):\n    return max(snr)", "line 2, `return max(snr)`: JAX cannot"),
    ],
)
@pytest.mark.slow
def test_faulty_code_gets_one_line(hstc, code, message):
    Path("mine.py").write_text(code)
    status, printed, remarks = hstc("sweep", "b.toml", "--code", "mine.py")
    assert (status, printed, remarks.count("\n")) == (1, "", 1)
    assert message in remarks
