"""A figure that a journal accepts: its width, fonts that are embedded, and text that fits."""

import io
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.legend_handler import HandlerTuple

from hstc_jax._core.text import unknown

COLUMN_INCHES = {"single": 3.5, "double": 7.16}  # IEEE's
LEGEND: dict[str, Any] = {"handler_map": {tuple: HandlerTuple(None)}, "handlelength": 2.6}
_LEAST_PANEL_INCHES = 2.3
_LETTER_WIDTH = 0.6  # in font sizes, with room to spare


class Page(Figure):
    """It saves with TrueType fonts in place of Type 3, and shows itself in any notebook."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # PdfPages embeds its fonts only as it closes, by the settings of that moment.
        fonts = {} if isinstance(fname, PdfPages) else {"pdf.fonttype": 42, "ps.fonttype": 42}
        with mpl.rc_context(fonts):  # type: ignore[arg-type]
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=120)
        return image.getvalue()


def new_page(panels: int, width: str | float | None) -> tuple[Page, list[Axes], int]:
    """The page, its panels, and how many of them make a row."""
    if width is None:
        width = 5.0 if panels == 1 else "double"
    if isinstance(width, str) and width not in COLUMN_INCHES:
        raise unknown("width", width, [*COLUMN_INCHES, "or a number of inches"])
    inches = COLUMN_INCHES[width] if isinstance(width, str) else float(width)
    if not 2 <= inches <= 30:
        raise ValueError(f"width must be from 2 to 30 inches, but it is {inches:g}")
    columns = max(1, min(2 if panels == 4 else panels, int(inches / _LEAST_PANEL_INCHES)))
    rows = -(-panels // columns)
    page = Page(
        figsize=(inches, rows * min(0.74 * inches / columns + 0.1, 3.6)), layout="constrained"
    )
    FigureCanvasAgg(page)
    grid = page.subplots(rows, columns, sharey=True, squeeze=False).ravel().tolist()
    for spare in grid[panels:]:
        spare.remove()
    return page, grid[:panels], columns


def wrapped(text: str, inches: float, font_size: float) -> str:
    """Lines that fit, broken after a comma where that is enough."""
    letters = max(int(inches * 72 / (font_size * _LETTER_WIDTH)), 8)
    if len(text) <= letters:
        return text
    pieces = text.replace(", ", ",\0").split("\0")
    return "\n".join(textwrap.fill(piece, letters) for piece in pieces)


def add_legend(page: Page, entries: Sequence[tuple[Any, str]], font_size: float) -> None:
    """Below the panels, where it hides no data, in as few rows as fit. The page grows for it."""
    inches = page.get_figwidth()
    handles = [handle for handle, _ in entries]
    labels = [wrapped(label, inches - 0.6, font_size) for _, label in entries]
    options = LEGEND | {"frameon": False, "fontsize": font_size, "columnspacing": 1.2}
    for columns in dict.fromkeys(-(-len(entries) // rows) for rows in range(1, len(entries) + 1)):
        legend = page.legend(handles, labels, loc="outside lower center", ncols=columns, **options)
        box = legend.get_window_extent()
        if box.width / page.dpi <= inches - 0.1 or columns == 1:
            page.set_figheight(page.get_figheight() + box.height / page.dpi)
            return
        legend.remove()
