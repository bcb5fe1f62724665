"""Read your own measurements and orbits, and compute what the `hstc` commands do.

Answers are computed in float64. Doubts about them are logged as warnings to `hstc_jax.files`. The
examples read the folder `samples` of the repository.

The readers of slots, groups and samples take these options, which are the commands' flags too:

- `columns`: for each of our column names, the file's header, a pattern, or a list of them. Ours
  include `channel`, for an array of complex coefficients of shape (slots, users, ...). Its squared
  length over the further axes is the linear SNR.
- `where`: for some headers, the value or values whose rows to keep.
- `exclude`: the same for rows to leave out.
- `bandwidth_hz`: the bandwidth that turns C/N0 in dB-Hz into an SNR.
- `noise_dbm`: the noise power that turns received power in dBm into an SNR.
- `skip_blank`: leave out rows with a blank, where they would be an error.
- `users_in`: "rows" or "columns", for a matrix in a file of arrays.
- `as_is`: read what looks like a total, a column of times or two users of one name as plain data,
  and the first of several sheets alone, where these would be an error.
"""

from typing import TYPE_CHECKING

from hstc_jax._core.lazy import on_first_use
from hstc_jax.orbits import Coverage, Orbits, read_orbits
from hstc_jax.tables import Groups, Samples, Slots, read_groups, read_link, read_samples, read_slots

if TYPE_CHECKING:
    from hstc_jax.files._fitting import Fit, fit
    from hstc_jax.files._selection import select
    from hstc_jax.files._service import select_along
    from hstc_jax.files._trace import Trace, schedule
    from hstc_jax.orbits import follow

__all__ = [
    "Coverage",
    "Fit",
    "Groups",
    "Orbits",
    "Samples",
    "Slots",
    "Trace",
    "fit",
    "follow",
    "read_groups",
    "read_link",
    "read_orbits",
    "read_samples",
    "read_slots",
    "schedule",
    "select",
    "select_along",
]

__getattr__, __dir__ = on_first_use(
    __name__,
    {
        "_fitting": ["Fit", "fit"],
        "..orbits": ["follow"],
        "_service": ["select_along"],
        "_selection": ["select"],
        "_trace": ["Trace", "schedule"],
    },
)
