"""A sweep for another process to run, which spends its time writing checkpoints."""

import time

import jax

from hstc_jax import sweep
from hstc_jax.sweep import _run  # noqa: F401  (loaded once, by the server that forks)
from hstc_jax.sweep.engine import _pacing
from hstc_jax.sweep.store import _folder
from tests.sweep import own_study

SCENARIO = own_study.scenario(
    trials=200_001, baseline="first", histograms={"gain": {"start": 0, "stop": 8, "bins": 16}}
)
_folder.load_writers()  # or each child would spend most of its life on importing them


def slowly(folder, working):
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    save = _folder.Folder.save_checkpoint

    def save_and_tell(*arguments):
        working.set()
        save(*arguments)
        time.sleep(0.001)

    _pacing.CALL_SECONDS, _folder.Folder.save_checkpoint = 0, save_and_tell
    sweep.run(SCENARIO, out=folder, block_size=100, checkpoint_seconds=0)
