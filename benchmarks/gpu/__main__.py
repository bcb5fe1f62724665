"""Compile for an A100 and count what comes out. None of these figures is a run time."""

import argparse
import contextlib
import os
import tempfile
from pathlib import Path

from benchmarks import worker
from benchmarks.gpu import cards

COLUMNS = ("compile_s", "kernels", "loops", "bytes", "in_loops", "memory_mb")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("words", nargs="*", help="only the tasks that begin with one of these")
    parser.add_argument("--against", metavar="COMMIT", help="compile that commit too, in turns")
    options = parser.parse_args()
    os.environ.update(cards.ENVIRONMENT)
    from benchmarks.gpu import tasks

    with contextlib.ExitStack() as stack:
        trees = {"": worker.ROOT}
        if options.against:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            trees[f"  at {options.against}"] = worker.extract(options.against, folder)
        workers = {
            label: stack.enter_context(contextlib.closing(worker.Worker(tree)))
            for label, tree in trees.items()
        }
        for process in workers.values():
            process.call(tasks.warm_up)
        print(" " * 46, *(f"{column:>10}" for column in COLUMNS))
        for name in (x for x in tasks.TASKS if x.startswith(tuple(options.words or [""]))):
            for label, process in workers.items():
                found = process.call(tasks.measure, name)
                cells = (f"{found[x]:10,.{int(x == 'compile_s')}f}" for x in COLUMNS)
                print(f"{label or name:46}", *cells, flush=True)


if __name__ == "__main__":
    try:
        main()
    except (KeyboardInterrupt, ValueError) as error:
        raise SystemExit(str(error) or "Interrupted") from None
