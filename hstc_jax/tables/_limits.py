"""How large a table may be, in any format."""

MAX_BYTES = 200_000_000
MAX_COLUMNS = 200_000
MAX_VALUES = 25_000_000  # in arrays; as many as `MAX_BYTES` holds in float64
MAX_DEPTH = 20


class PastLimit(ValueError):
    pass


def check_size(size: int, most: int = MAX_BYTES, what: str = "a table") -> None:
    if size > most:
        raise PastLimit(f"{what} can hold {most // 10**6} MB at most; split it up")


def check_values(count: int) -> None:
    if count > MAX_VALUES:
        raise PastLimit(f"a table can hold {MAX_VALUES:,} values at most; split it up")


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise PastLimit(f"a table can have {MAX_COLUMNS:,} columns or variables at most")


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise PastLimit(f"its fields are nested more than {MAX_DEPTH} deep, which is the limit")
