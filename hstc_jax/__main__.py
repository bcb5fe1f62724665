"""`python -m hstc_jax` is the `hstc` command."""

from hstc_jax.cli import main

if __name__ == "__main__":
    main()
