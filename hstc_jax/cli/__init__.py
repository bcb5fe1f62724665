"""The `hstc` command."""

from hstc_jax.cli._app import main

__all__ = ["main"]
