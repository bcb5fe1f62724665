"""Results for people: figures, and a summary for a terminal. They need nothing but the dataset."""

from hstc_jax.sweep.figures._plot import plot
from hstc_jax.sweep.figures._styles import line_style
from hstc_jax.sweep.figures._summary import summary

__all__ = ["line_style", "plot", "summary"]
