"""A sweep for another process to run, which spends its time writing checkpoints."""

import time

from hstc_jax import sweep
from hstc_jax.sweep import _engine, _folder

SCENARIO = sweep.Scenario(
    trials=200_001, schedulers=["tdma"], parameters={"num_users": 3, "rate": [1, 2], "mean_snr": 20}
)


def slowly(folder, working):
    save = _folder.Folder.save_checkpoint

    def save_and_tell(*arguments):
        working.set()
        save(*arguments)
        time.sleep(0.001)

    _engine._CALL_SECONDS, _folder.Folder.save_checkpoint = 0, save_and_tell
    sweep.run(SCENARIO, out=folder, block_size=100, checkpoint_seconds=0)
