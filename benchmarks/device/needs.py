"""The packages that this Python lacks. It uses only the standard library, so `make` can ask it.

Run with the names of extras, it fails if any is lacking, or if JAX could not use the machine's GPU.
"""

import re
import shutil
import sys
import tomllib
from importlib import metadata
from pathlib import Path

_PROJECT = Path(__file__).parents[2] / "pyproject.toml"


def version_of(package: str) -> str | None:
    return next((x.version for x in metadata.distributions(name=package)), None)


def _numbers(version: str) -> list[int]:
    return [int(x) for x in re.findall(r"\d+", version)]


def lacking(*extras: str) -> list[str]:
    """The requirements that are missing or too old."""
    project = tomllib.loads(_PROJECT.read_text("utf-8"))["project"]
    wanted = sum((project["optional-dependencies"][x] for x in extras), project["dependencies"])

    def is_met(requirement: str) -> bool:
        package, _, least = requirement.partition(">=")
        return (found := version_of(package)) is not None and _numbers(found) >= _numbers(least)

    return [requirement for requirement in wanted if not is_met(requirement)]


def _would_miss_a_gpu() -> bool:
    plugins = (version_of(f"jax-cuda{release}-plugin") for release in (12, 13))
    return shutil.which("nvidia-smi") is not None and not any(plugins)


if __name__ == "__main__":
    sys.exit(bool(lacking(*sys.argv[1:])) or _would_miss_a_gpu())
