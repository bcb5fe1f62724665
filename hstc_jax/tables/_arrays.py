"""From a file's named arrays to rows. Vectors are columns, and a matrix is slots by users."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hstc_jax.tables._headers import canonical, kind_of, matching
from hstc_jax.tables._layout import OWNERS, TARGET, Layout, NoSuchColumn, Wanted, listed, locate
from hstc_jax.tables._options import Reading
from hstc_jax.tables._rows import Row, Rows, Sheet, check_columns, check_values
from hstc_jax.tables._units import column_flag
from hstc_jax.tables._variables import Unreadable, Variables, texts

_WIDEST = 10  # a matrix with more than this many users for each slot needs a flag
_MAX_SPLIT = 1000  # columns of a matrix that flags can name one by one
_NAMES_OF_USERS = ("users", "usernames", "userids", "names", "groups")


class Arranged(NamedTuple):
    """The `layout` is None where the usual steps will find it. `doubts` outlive a fit."""

    rows: Rows
    layout: Layout | None = None
    notices: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def usable(variables: Variables, name: str) -> np.ndarray:
    value = variables[name]
    if isinstance(value, Unreadable):
        raise ValueError(f"{name!r} {value.reason}")
    if value.dtype.kind == "c":
        raise ValueError(f"{name!r} is complex; save its power, abs(h)², times any transmit SNR")
    if value.ndim > 2 or value.dtype.kind == "V":
        raise ValueError(f"{name!r} has the shape {value.shape}; save a matrix of slots by users")
    if not value.size:
        raise ValueError(f"{name!r} is empty")
    check_values(value.size)
    return value


def columns_of(variables: Variables, length: int) -> dict[str, np.ndarray]:
    """The vectors of this `length`, and each single value repeated."""
    return {
        name: np.broadcast_to(x, length)
        for name, x in variables.items()
        if isinstance(x, np.ndarray) and x.shape in ((), (length,)) and x.dtype.kind not in "cV"
    }


def rows_of(named: list[tuple[str, np.ndarray]], users: list[str] | None = None) -> Rows:
    header, columns = [name for name, _ in named], [column for _, column in named]

    def rows() -> Iterator[Row]:
        yield 0, header
        step = 1 if users else 256  # only a matrix's first row is looked at
        for start in range(0, len(columns[0]), step):
            block = zip(*(texts(x[start : start + step]) for x in columns), strict=True)
            yield from enumerate(block, start + 1)

    return Rows(Sheet(rows, arrays=columns, users=users), 0)


def arrange(variables: Variables, wanted: Wanted, reading: Reading) -> Arranged:
    variables = _with_named_columns(variables, reading)
    names = list(variables)
    layout = locate(names, wanted, reading)
    used = {names[place]: usable(variables, names[place]) for place in layout.used}
    values = [names[place] for place in (layout.value_places if wanted.values else layout.used)]
    if not values:
        raise NoSuchColumn(f"no variable is called {' or '.join(wanted.values or wanted.shown)}")
    main, is_guess = used[values[0]], layout.value and layout.value not in layout.given
    # In a saved workspace, a lone number called snr is a setting beside the measurements.
    if is_guess and not main.ndim and any(x.ndim for x in variables.values()):
        raise NoSuchColumn(f"{values[0]!r} is a single number")

    if layout.wide and len(values) > 1:  # a vector for each user, and they may differ in length
        length = max(used[name].size for name in values)
        check_values(length * len(values))
        for name in values:
            if used[name].ndim == 2:
                raise ValueError(f"{listed(values, 3)} are a user each, but {name!r} is a matrix")
            blanks = np.full(length - used[name].size, "", object)
            variables[name] = np.concatenate([texts(used[name].ravel()), blanks])
    elif layout.value and (main.ndim == 2 or _has_no_owner(variables, layout, wanted)):
        return _from_matrix(variables, layout, wanted, reading)
    else:
        length = main.size
    columns = columns_of(variables, length)
    for name in used.keys() - columns.keys():
        raise ValueError(
            f"{name!r} has the shape {used[name].shape}, but {values[0]!r} {main.shape}"
        )
    return Arranged(rows_of([*columns.items()]))


def _with_named_columns(variables: Variables, reading: Reading) -> Variables:
    """A flag such as user=data_2 makes a vector of each column of the matrix `data`."""
    given = itertools.chain(*reading.columns.values(), reading.where, reading.exclude)
    unknown = [name for name in given if not matching(list(variables), name)]
    found: Variables = {}
    for name, value in variables.items():
        columns = {}
        if unknown and isinstance(value, np.ndarray) and value.ndim == 2:
            vectors = value if reading.users_in == "rows" else value.T
            if len(vectors) <= _MAX_SPLIT:
                columns = {f"{name}_{k}": x for k, x in enumerate(vectors, 1)}
        found |= columns if any(matching(list(columns), x) for x in unknown) else {name: value}
    return found


def _has_no_owner(variables: Variables, layout: Layout, wanted: Wanted) -> bool:
    """Whether the values are a bare vector, beside nothing that could say whose each is."""
    names = list(variables)
    length = usable(variables, names[layout.value_places[0]]).size
    others = variables.keys() - {names[place] for place in layout.used}
    if not wanted.owners or layout.is_gain or layout.places.keys() & OWNERS:
        return False
    for name in others:  # SciPy calls a MATLAB object None, and it may be the users' names
        if isinstance(variables[name], Unreadable) and (name == "None" or kind_of(name) == "user"):
            usable(variables, name)
    return not any(
        variables[name].ndim and canonical(name) not in _NAMES_OF_USERS
        for name, x in columns_of(variables, length).items()
        if name in others and (x.dtype.kind not in "biuf" or kind_of(name) in ("user", "time"))
    )


def _from_matrix(
    variables: Variables, layout: Layout, wanted: Wanted, reading: Reading
) -> Arranged:
    names = list(variables)
    role_of = {names[place]: ours for ours, places in layout.places.items() for place in places}
    name = names[layout.value_places[0]]
    matrix = usable(variables, name)
    if layout.is_gain or not wanted.owners:
        raise ValueError(
            f"a link's samples are one column, but {name!r} has the shape {matrix.shape}; name one "
            f"with {column_flag(str(layout.value), f'{name}_1')}"
        )
    owners = [x for ours in OWNERS for x in names if role_of.get(x) == ours]
    owners += [x for x in names if canonical(x) in _NAMES_OF_USERS and x not in owners]
    labels = next((x for x in owners if variables[x].ndim == 1), None)
    slots = [x for x in names if role_of.get(x) == "slot" or kind_of(x) == "time"]
    listed_users, listed_slots = (
        variables[x].size if x else 0 for x in (labels, next(iter(slots), None))
    )

    if matrix.ndim < 2:  # a fit needs samples, and a schedule or a selection needs several users
        in_rows, is_sure = not (wanted.of_samples or "slot" in layout.places), True
        matrix = matrix.reshape(-1, 1)
    else:
        in_rows, is_sure = _has_users_in_rows(
            name, matrix.shape, listed_users, listed_slots, reading
        )
    matrix = matrix.T if in_rows else matrix
    count, width = matrix.shape
    check_columns(width)
    users = _users(variables, labels, width)

    named = [(name, column) for column in matrix.T]
    places = {str(layout.value): list(range(width))}
    columns = columns_of({x: y for x, y in variables.items() if x not in (name, *owners)}, count)
    doubts = _doubts(name, matrix, str(layout.value), is_sure)
    for other, ours in role_of.items():
        value = usable(variables, other)
        each = [columns.pop(other)] if other in columns else []
        if ours == TARGET and (value := value.T if in_rows else value).shape in (
            (width,),
            matrix.shape,
        ):
            each = list(np.broadcast_to(value, matrix.shape).T)  # each user has its own
        if each:
            places.setdefault(ours, []).extend(range(len(named), len(named) + len(each)))
            named += [(other, column) for column in each]
        elif other not in (name, labels):
            doubts.append(f"{other!r}, of shape {value.shape}, is not used beside {name!r}")
    notice = f"{name!r} is read as {_counted(count, 'slot')} of {_counted(width, 'user')}"
    notice += "; if it is the satellite link's, add --as-link" * (wanted.of_samples and width == 1)
    layout = Layout(places, layout.value, layout.given, wide=True)
    return Arranged(rows_of([*named, *columns.items()], users), layout, (notice,), tuple(doubts))


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def _has_users_in_rows(
    name: str, shape: tuple[int, ...], users: int, slots: int, reading: Reading
) -> tuple[bool, bool]:
    """And whether that is sure. `users` and `slots` are the lengths of any lists of them."""
    if reading.users_in is not None:
        return reading.users_in == "rows", True
    rows, columns = shape
    if rows != columns and (users in shape or slots in shape):
        return users == rows if users in shape else slots == columns, True
    if columns > _WIDEST * rows:
        raise ValueError(
            f"{name!r} has {rows:,} rows and {columns:,} columns, so its users may be either; add "
            f"--users-in rows for {rows:,} users, or --users-in columns for {columns:,}"
        )
    return False, rows > columns


def _users(variables: Variables, labels: str | None, count: int) -> list[str]:
    if labels is None:
        return [str(user) for user in range(1, count + 1)]
    users = [user.strip() for user in texts(usable(variables, labels))]
    if len(users) != count or len({*users} - {""}) != count:
        raise ValueError(f"{labels!r} must hold a different name for each of {count:,} users")
    return users


def _doubts(name: str, matrix: np.ndarray, ours: str, is_sure: bool) -> list[str]:
    doubts = [
        f"the columns of {name!r} are taken for its users; add --users-in rows if its rows are, or "
        "--users-in columns to confirm"
    ] * (not is_sure)
    with contextlib.suppress(ValueError, TypeError):  # text is refused later, with its place
        first, last = (matrix[:1000, end].astype(float) for end in (0, -1))
        counts = (first % 1 == 0).all() and (last % 1 > 0).sum() > len(last) / 2 > 1
        rises = len(first) > 9 and first[0] < first[-1] and (np.diff(first) >= 0).all()
        if matrix.shape[1] > 1 and (counts or rises):
            flags = column_flag("user", f"{name}_1"), column_flag(ours, f"{name}_{matrix.shape[1]}")
            doubts.append(
                f"the first column of {name!r} looks like a count or a time, but is read as a "
                f"user; columns can be named one by one, as in {' '.join(flags)}"
            )
    return doubts
