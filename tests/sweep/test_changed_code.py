"""A run goes on only with code that computes what it did, however that code is written."""

import types

import jax
import numpy as np
import pytest

from hstc_jax import sweep
from hstc_jax.sweep import Scenario, Study, SweepError
from hstc_jax.sweep.store import _code_check, _folder, _identity

OPTIONS = {"devices": jax.devices()[:1], "block_size": 20}
REFUSAL = r"code of the study has changed.*accept_changed_code"
IMPORTS = """
import functools, jax, jax.numpy as jnp, numpy as np, pandas as pd, xarray as xr
from scipy import stats
"""
TRIAL = """
def trial(key, rate):
    return {"x": rate * level() + 0 * jax.random.uniform(key)}
"""
# Each defines `level()`, from the number 10.
READERS = {
    "DataFrame": "T = pd.DataFrame({'a': [10.]})\ndef level(): return T.a[0]",
    "DataArray": "T = xr.DataArray([10.])\ndef level(): return T.values[0]",
    "set": "T = {10, 1}\ndef level(): return max(T)",
    "SciPy law": "T = stats.norm(10)\ndef level(): return T.mean()",
    "property": "class T:\n @property\n def x(self): return 10\ndef level(): return T().x",
    "inherited": "class T:\n def _x(self): return 10\nclass U(T): pass\nlevel = U()._x",
    "jitted": "T = [10.]\n@jax.jit\ndef level(): return jnp.float32(T[0])",
    "loop": "def add(i, x): return x + 10\ndef level(): return jax.lax.fori_loop(0, 1, add, 0)",
    "count": "def level(): return jax.lax.fori_loop(0, 10, lambda i, x: x + 1, 0)",
    "deep in an array": "T = np.zeros(5000); T[2500] = 10\ndef level(): return jnp.sum(T)",
    "branch": "def level(): return jax.lax.cond(jnp.bool_(True), lambda: 10, lambda: 0)",
    "written": "def level():\n x = jax.new_ref(jnp.zeros(()))\n x[...] = 10.\n return x[...]",
    "callback": (
        "def level(): return jax.pure_callback(lambda: np.float32(10), jnp.float32(0), "
        "vmap_method='sequential')"
    ),
}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(_folder, "save_figures", lambda *_: None)


def scenario_of(source, trials=40, rate=1, **study):
    names = {}
    exec(IMPORTS + source, names)
    return Scenario(study=Study(names["trial"], **study), trials=trials, parameters={"rate": rate})


def upgrade(monkeypatch, library="jax"):
    monkeypatch.setattr(_code_check, "libraries", lambda: _identity.libraries() | {library: "99"})


@pytest.mark.parametrize("reader", READERS)
def test_a_change_is_refused_wherever_it_is_made(tmp_path, reader):
    source = READERS[reader] + TRIAL
    assert sweep.run(scenario_of(source), out=tmp_path, **OPTIONS).x == 10
    with pytest.raises(SweepError, match=REFUSAL):
        sweep.run(scenario_of(source.replace("10", "100"), 80), out=tmp_path, **OPTIONS)
    assert sweep.run(scenario_of(source, 80), out=tmp_path, **OPTIONS).x == 10


@pytest.mark.parametrize("through", ["plain", "jit", "scan"])
def test_no_cache_serves_an_old_program(tmp_path, through):
    other_module = types.SimpleNamespace(level=10.0)

    def level(*_):
        return other_module.level, None

    read = {
        "plain": level,
        "jit": jax.jit(level),
        "scan": lambda: jax.lax.scan(level, 0.0, length=1),
    }[through]
    study = Study(lambda key: {"x": read()[0]})
    scenario = Scenario(study=study, trials=9, parameters={})
    assert sweep.run(scenario, out=tmp_path, **OPTIONS).x == 10
    assert sweep.replay(scenario, 0).metrics["x"] == 10
    other_module.level = 100.0
    assert sweep.run(scenario, **OPTIONS).x == sweep.replay(scenario, 0).metrics["x"] == 100
    with pytest.raises(SweepError, match=REFUSAL):
        sweep.run(scenario, out=tmp_path, **OPTIONS)


def test_a_change_is_seen_in_prepare_at_a_stored_point_of_a_grown_grid(tmp_path):
    def run(rates, scale):
        study = Study(
            lambda key, level: {"x": level},
            parameters={"rate": float},
            prepare=lambda grid, *_: {
                "level": grid["rate"] * np.where(grid["rate"] == 2, scale, 1)
            },
        )
        scenario = Scenario(study=study, trials=9, parameters={"rate": rates})
        return sweep.run(scenario, out=tmp_path, **OPTIONS).x.values.tolist()

    run([1, 2], 10)
    with pytest.raises(SweepError, match=REFUSAL):
        run([3, 1, 2], 100)
    assert run([3, 1, 2], 10) == [3, 1, 20]


@pytest.mark.parametrize(("old", "new"), [("1e-9", "2e-9"), ("<", "<=")])
def test_a_change_that_no_stored_trial_shows_is_refused_too_unless_accepted(tmp_path, old, new):
    source = "def trial(key, rate): return {'x': jax.random.uniform(key) < 1e-9}"
    sweep.run(scenario_of(source), out=tmp_path, **OPTIONS)
    changed = scenario_of(source.replace(old, new))
    with pytest.raises(SweepError, match=REFUSAL):
        sweep.run(changed, out=tmp_path, **OPTIONS)
    sweep.run(changed, out=tmp_path, accept_changed_code=True, **OPTIONS)
    assert sweep.run(changed, out=tmp_path, **OPTIONS).trials == 40


@pytest.mark.slow
def test_a_scheduler_given_to_run_is_watched_and_named(tmp_path):
    parameters = {"num_users": 4, "rate": 1, "mean_snr": 10}
    scenario = Scenario(schedulers=["tdma"], trials=20, parameters=parameters)

    def run(scale, **more):
        own = {"mine": lambda snr, rate: scale * snr.max(), **more}
        return sweep.run(scenario, schedulers=own, out=tmp_path, **OPTIONS)

    run(1)
    with pytest.raises(SweepError, match="code of scheduler 'mine' has changed"):
        run(2)
    assert "another" in run(1, another=lambda snr, rate: snr.min()).scheduler


HARMLESS = """
LOG = []
class Table:
    @functools.cached_property
    def level(self): return 10
T = Table()
def helper(x):
    LOG.append(1)
    return jax.nn.relu(x) * T.level
def trial(key, rate):
    a = jax.random.uniform(key); b = helper(rate)
    return {"x": a + b}
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("LOG = []", "LOG = [1, 2]"),
        ("T = Table()", "T = Table(); T.level"),
        ("a + b", "(a\n +\n b)"),
        ("helper", "renamed"),
        (
            "a = jax.random.uniform(key); b = helper(rate)",
            "b = helper(rate); a = jax.random.uniform(key)",
        ),
        ("b = helper(rate)", "b = helper(rate); jnp.exp(b); jax.debug.callback(lambda _: None, b)"),
        ('"x": a + b', '"x": a + b, "y": a'),
    ],
)
def test_a_harmless_edit_resumes_without_a_warning(tmp_path, caplog, old, new):
    sweep.run(scenario_of(HARMLESS), out=tmp_path, **OPTIONS)
    edited = scenario_of(HARMLESS.replace(old, new), 80)
    resumed = sweep.run(edited, out=tmp_path, **OPTIONS)
    assert [record.getMessage().split()[0] for record in caplog.records] == ["Resumed"]
    assert resumed.x == pytest.approx(sweep.run(edited, **OPTIONS).x.item())


RANDOM = "def trial(key, rate): return {'x': rate * jax.random.normal(key), 'hit': rate > 1.5}"


@pytest.mark.parametrize("library", ["jax", "hstc_jax", "the device", "pandas"])
def test_after_an_upgrade_the_first_trials_decide(tmp_path, monkeypatch, caplog, library):
    sweep.run(scenario_of(RANDOM, rate=[1, 2]), out=tmp_path, **OPTIONS)
    rounded_otherwise = RANDOM.replace("rate * jax", "rate * 1.0000001 * jax")
    with pytest.raises(SweepError, match=REFUSAL):
        sweep.run(scenario_of(rounded_otherwise, rate=[1, 2]), out=tmp_path, **OPTIONS)
    upgrade(monkeypatch, library)
    for old, new in [("rate * jax", "rate * 1.01 * jax"), ("1.5", "2.5")]:
        with pytest.raises(SweepError, match=REFUSAL):
            sweep.run(scenario_of(RANDOM.replace(old, new), rate=[1, 2]), out=tmp_path, **OPTIONS)
    sweep.run(scenario_of(rounded_otherwise, 80, [1, 2, 3]), out=tmp_path, block_size=64)
    assert f"first 40 trials of {tmp_path}" in caplog.text
    assert f"because {library} changed" in caplog.text


def test_accepted_code_is_what_later_checks_compare_with(tmp_path, monkeypatch):
    source = READERS["callback"] + TRIAL
    sweep.run(scenario_of(source), out=tmp_path, **OPTIONS)
    changed = scenario_of(source.replace("10", "100"))
    sweep.run(changed, out=tmp_path, accept_changed_code=True, **OPTIONS)
    assert sweep.run(changed, out=tmp_path, **OPTIONS).x == 10


def test_results_without_their_checkpoint_are_not_replaced_by_other_code(tmp_path):
    source = READERS["set"] + TRIAL
    sweep.run(scenario_of(source), out=tmp_path, **OPTIONS)
    (tmp_path / "checkpoint.npz").unlink()
    with pytest.raises(SweepError, match=REFUSAL):
        sweep.run(scenario_of(source.replace("10", "100")), out=tmp_path, **OPTIONS)
    assert sweep.run(scenario_of(source), out=tmp_path, **OPTIONS).x == 10
