"""From a file's named arrays to rows. Vectors are columns, and a matrix is slots by users."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from hstc_jax.tables._headers import CHANNEL, canonical, is_a_time, kind_of, matching, unit_named
from hstc_jax.tables._layout import OWNERS, Layout, NoSuchColumn, listed, locate, locate_all
from hstc_jax.tables._options import TARGET, Wanted, column_flag
from hstc_jax.tables._rows import Row, Sheet, check_counts
from hstc_jax.tables._table import Claim, Table
from hstc_jax.tables._variables import Labelled, Unreadable, Variables, beside, texts

_WIDEST = 10  # a matrix with more than this many users for each slot needs a flag
_MAX_SPLIT = 1000  # columns of a matrix that flags can name one by one
_NAMES_OF_USERS = ("users", "usernames", "userids", "names", "groups")


def usable(variables: Variables, name: str) -> np.ndarray:
    value = variables[name]
    if isinstance(value, Unreadable):
        raise ValueError(f"{name!r} {value.reason}")
    if value.dtype.kind == "c":
        raise ValueError(f"{name!r} is complex; for a channel, add {column_flag(CHANNEL, name)}")
    if value.ndim > 2 or value.dtype.kind == "V":
        raise ValueError(f"{name!r} has the shape {value.shape}; save a matrix of slots by users")
    if not value.size:
        raise ValueError(f"{name!r} is empty")
    check_counts(values=value.size)
    return value


def columns_of(variables: Variables, length: int) -> dict[str, np.ndarray]:
    """The vectors of this `length`, and each single value repeated."""
    return {
        name: np.broadcast_to(x, length)
        for name, x in variables.items()
        if isinstance(x, np.ndarray) and x.shape in ((), (length,)) and x.dtype.kind not in "cV"
    }


def rows_of(named: list[tuple[str, np.ndarray]], users: list[str] | None = None) -> Sheet:
    header, columns = [name for name, _ in named], [column for _, column in named]

    def top() -> Iterator[Row]:
        first = (texts(x[: 1 if users else 200]) for x in columns)
        return enumerate([header, *zip(*first, strict=True)])

    return Sheet(top, arrays=columns, users=users)


def arrange(variables: Variables, wanted: Wanted) -> Table:
    variables = _with_named_columns(_with_power_of_channels(variables, wanted), wanted)
    names = list(variables)
    layout = locate(names, wanted)
    values = [names[place] for place in (layout.value_places if wanted.values else layout.used)]
    if not values:
        raise NoSuchColumn(f"no variable is called {' or '.join(wanted.values or wanted.shown)}")
    ours = {name: names[places[0]] for name, places in layout.places.items()}
    listed_names = [name for name in names if getattr(variables[name], "rows", None)]
    for name, inner in itertools.product(map(ours.get, ours.keys() - layout.given), listed_names):
        if inner.endswith(f".{name}"):
            raise ValueError(f"it has both {name!r} and {inner!r}; choose one with --column")
    variables = beside(variables, values[0], None if wanted.of_samples else ours.get("slot"))
    used = {names[place]: usable(variables, names[place]) for place in layout.used}
    units = {name: unit for name in values if (unit := getattr(used[name], "unit", ""))}
    claims = [Claim(unit_named(x) or repr(x), f"{name!r} itself") for name, x in units.items()]
    main, is_guess = used[values[0]], layout.value and layout.value not in layout.given
    # In a saved workspace, a lone number called snr is a setting beside the measurements.
    if is_guess and not main.ndim and any(x.ndim for x in variables.values()):
        raise NoSuchColumn(f"{values[0]!r} is a single number")

    if layout.wide and len(values) > 1:  # a vector for each user, and they may differ in length
        length = max(used[name].size for name in values)
        check_counts(values=length * len(values))
        for name in values:
            if used[name].ndim == 2:
                raise ValueError(f"{listed(values, 3)} are a user each, but {name!r} is a matrix")
            blanks = np.full(length - used[name].size, "", object)
            variables[name] = np.concatenate([texts(used[name].ravel()), blanks])
    elif layout.value and (main.ndim == 2 or _has_no_owner(variables, layout, wanted)):
        return _from_matrix(variables, layout, wanted, claims)
    else:
        length = main.size
    columns = columns_of(variables, length)
    for name in used.keys() - columns.keys():
        shape = used[name].shape
        raise ValueError(f"{name!r} has the shape {shape}, but {values[0]!r} {main.shape}")
    return Table(rows_of([*columns.items()]), locate_all([*columns], wanted), wanted, claims=claims)


def _with_power_of_channels(variables: Variables, wanted: Wanted) -> Variables:
    """The squared length over all axes but those of slots and users. No signal is no user."""
    found, names, given = dict(variables), list(variables), wanted.columns.get(CHANNEL, [])
    places = [k for x in given for k in matching(names, x) or matching(names, x.rpartition("_")[0])]
    for name in (names[place] for place in places):
        if isinstance(channel := variables[name], Unreadable) or channel.dtype.kind != "c":
            raise ValueError(f"{name!r} is no complex array; give real SNRs as snr or snr_db")
        dims = getattr(channel, "dims", ()) or [""] * channel.ndim
        axes = sorted(range(channel.ndim), key=lambda k: _users_axis([dims[k]]) is None)
        power = np.nansum(np.abs(channel.astype(complex)) ** 2, tuple(axes[2:]))
        power = np.where(power > 0, power, np.nan)
        is_matrix = wanted.owners and len({*places}) == 1  # and not the link's, or one user's
        kept = [dims[k] for k in sorted(axes[:2])]
        found[name] = Labelled.of(power, dims=kept) if is_matrix else power.squeeze()
    return found


def _users_axis(dims: Sequence[str]) -> int | None:
    """By the names that a netCDF file gives to a matrix's axes."""
    for axis, dim in enumerate(dims):
        if kind_of(dim) == "user" or canonical(dim) in (*OWNERS, *_NAMES_OF_USERS):
            return axis
    return next((1 - axis for axis, dim in enumerate(dims) if is_a_time(dim)), None)


def _with_named_columns(variables: Variables, wanted: Wanted) -> Variables:
    """A flag such as user=data_2 makes a vector of each column of the matrix `data`."""
    given = itertools.chain(*wanted.columns.values(), wanted.where, wanted.exclude)
    unknown = [name for name in given if not matching(list(variables), name)]
    found: Variables = {}
    for name, value in variables.items():
        columns = {}
        if unknown and isinstance(value, np.ndarray) and value.ndim == 2:
            vectors = value if wanted.users_in == "rows" else value.T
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
    variables: Variables, layout: Layout, wanted: Wanted, claims: list[Claim]
) -> Table:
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
    dims = getattr(matrix, "dims", ())
    if (axis := _users_axis(dims)) is not None:
        owners += [dim for dim in dims[axis : axis + 1] if dim in variables]
    labels = next((x for x in owners if variables[x].ndim == 1), None)
    slots = [x for x in names if role_of.get(x) == "slot" or kind_of(x) == "time"]
    lengths = [variables[x].size if x else 0 for x in (labels, next(iter(slots), None))]

    if matrix.ndim == 2 and wanted.users_in:
        in_rows, is_sure = wanted.users_in == "rows", True
    elif axis is not None:
        in_rows, is_sure = axis == 0, True
    elif matrix.ndim < 2:  # a fit needs samples, and a schedule or a selection needs several users
        in_rows, is_sure = not (wanted.of_samples or "slot" in layout.places), True
    else:
        in_rows, is_sure = _has_users_in_rows(name, matrix.shape, *lengths)
    matrix = np.atleast_2d(matrix.T) if in_rows else np.atleast_2d(matrix.T).T
    count, width = matrix.shape
    check_counts(columns=width)
    users = _users(variables, labels, width)

    named = [(name, column) for column in matrix.T]
    places = {str(layout.value): list(range(width))}
    columns = columns_of({x: y for x, y in variables.items() if x not in (name, *owners)}, count)
    doubts = [
        f"the columns of {name!r} are taken for its users; add --users-in rows if its rows are, or "
        "--users-in columns to confirm"
    ] * (not is_sure)
    for other, ours in role_of.items():
        each = [columns.pop(other)] if other in columns else []
        stored = usable(variables, other)
        # Names say which way it lies, where there are as many slots as users.
        axes = [dims.index(x) for x in getattr(stored, "dims", ()) if x in dims[:2]]
        value = stored.T if in_rows != (axes == [1, 0]) else stored
        if ours == TARGET and value.shape in ((width,), matrix.shape) and axes != [int(in_rows)]:
            each = list(np.broadcast_to(value, matrix.shape).T)  # each user has its own
        if each:
            places.setdefault(ours, []).extend(range(len(named), len(named) + len(each)))
            named += [(other, column) for column in each]
        elif other not in (name, labels):
            doubts.append(f"{other!r}, of shape {stored.shape}, is not used beside {name!r}")
    notice = f"{name!r} is read as {_counted(count, 'slot')} of {_counted(width, 'user')}"
    notice += "; if it is the satellite link's, add --as-link" * (wanted.of_samples and width == 1)
    layout = Layout(places, layout.value, layout.given, wide=True)
    rows, counting = rows_of([*named, *columns.items()], users), _counting(name, matrix, layout)
    return Table(rows, layout, wanted, [notice], doubts, list(counting), claims)


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def _has_users_in_rows(
    name: str, shape: Sequence[int], users: int, slots: int
) -> tuple[bool, bool]:
    """And whether that is sure. `users` and `slots` are the lengths of any lists of them."""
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


def _counting(name: str, matrix: np.ndarray, layout: Layout) -> Iterator[str]:
    """A doubt, if the first column is unlike the last in the way of a count or a time."""
    with contextlib.suppress(ValueError, TypeError):  # text is refused later, with its place
        first, last = (matrix[:1000, end].astype(float) for end in (0, -1))
        with np.errstate(invalid="ignore"):  # -inf
            counts = (first % 1 == 0).all() and (last % 1 > 0).sum() > len(last) / 2 > 1
        rises = [len(x) > 9 and x[0] < x[-1] and (x[1:] >= x[:-1]).all() for x in (first, last)]
        if counts or rises == [True, False]:
            user = column_flag("user", f"{name}_1")
            values = column_flag(str(layout.value), f"{name}_{matrix.shape[1]}")
            yield f"the first column of {name!r} looks like a count or a time; try {user} {values}"
