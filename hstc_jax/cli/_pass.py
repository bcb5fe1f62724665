"""`hstc pass`."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

from typer import Argument, Option

from hstc_jax._core.domains import BUDGET, DECIBELS, ELEVATION, check_number
from hstc_jax._core.files import figure_bytes, write_atomically
from hstc_jax.cli._flags import Fading, RateOption, reading_options, with_flags
from hstc_jax.cli._runtime import configure
from hstc_jax.cli._select import ExactOption, SystemOption, read_enough_groups, read_system
from hstc_jax.cli._terminal import FormatOption, remark

if TYPE_CHECKING:
    from hstc_jax.channel import ShadowedRician
    from hstc_jax.files import Coverage
    from hstc_jax.link import Budget

_FIGURE_KINDS = (".png", ".pdf", ".svg")
Best = Literal["nearest", "highest"]


class Window(NamedTuple):
    """The keywords of `files.follow`."""

    height_m: Annotated[float, Option(help="Above the WGS 84 ellipsoid.")] = 0.0
    start: Annotated[
        str | None,
        Option(help="As 2026-03-01T08:30:00Z; UTC without a zone. Else the file's newest epoch."),
    ] = None
    minutes: Annotated[float, Option(help="The window's length.")] = 60.0
    step_seconds: Annotated[float, Option(help="A million steps at most.")] = 10.0
    min_elevation: Annotated[float, Option(help="In view means so many degrees up.")] = 10.0
    best: Annotated[Best, Option(help="Which one in view to follow.")] = "nearest"


class BudgetFlags(NamedTuple):
    frequency_ghz: Annotated[float | None, Option(help="The budget: the link's carrier,")] = None
    eirp_dbw: Annotated[float | None, Option(help="the relay's power with its gain,")] = None
    g_over_t_db: Annotated[float | None, Option(help="the satellite's G/T in dB/K,")] = None
    bandwidth_mhz: Annotated[float | None, Option(help="the bandwidth,")] = None
    losses_db: Annotated[float | None, Option(help="and any other losses, but for shadowing.")] = (
        None
    )

    def checked(self, power_db: float | None) -> dict[str, float]:
        """Those that were given, which are all or none of those that a budget needs."""
        fields = {name: x for name, x in self._asdict().items() if x is not None}
        for name, value in fields.items():
            check_number(_flags([name]), value, BUDGET[name])
        if power_db is not None:
            check_number("--relay-power-db", power_db, DECIBELS)
            if fields:
                raise ValueError(f"give --relay-power-db or a budget ({_flags(fields)}), not both")
        if fields and (missing := [name for name in BUDGET if name not in {*fields, "losses_db"}]):
            raise ValueError(f"the budget also needs {_flags(missing)}")
        return fields


@with_flags(window=Window, budget_flags=BudgetFlags, fading_flags=Fading, options=reading_options)
def pass_(
    *,
    orbits: Annotated[
        Path, Argument(help="Two-line or three-line elements, or OMM as CSV or JSON.")
    ],
    latitude: Annotated[float, Option(help="The relay's, in degrees north.")],
    longitude: Annotated[float, Option(help="In degrees east.")],
    window: Window,
    satellite: Annotated[
        list[str] | None, Option(help="Only this name or number; a name may hold *.")
    ] = None,
    budget_flags: BudgetFlags,
    relay_power_db: Annotated[
        float | None, Option(help="Or: one SNR before fading, as power control would hold it.")
    ] = None,
    groups: Annotated[
        Path | None, Option(help="A table or a fit's folder, as hstc select takes.")
    ] = None,
    rate: RateOption = None,
    count: Annotated[int | None, Option(help="How many groups transmit at once.")] = None,
    max_outage: Annotated[
        float | None, Option(help="The target; without --count, as many groups as meet it.")
    ] = None,
    fading_flags: Fading,
    exact: ExactOption = False,
    output: FormatOption = "table",
    figure: Annotated[
        Path | None, Option(help="A png, pdf or svg; by default ORBITS' name with _pass.png.")
    ] = None,
    no_figure: Annotated[bool, Option("--no-figure", help="Write no file.")] = False,
    options: dict[str, Any],
    system: SystemOption = None,
) -> None:
    """Follow satellites over a site: range, SNR, and the groups' outage at each step.

    Unless you give the link's fading, it follows each step's elevation.
    """
    from hstc_jax import files

    fields = budget_flags.checked(relay_power_db)
    if groups is None:
        asked = {"rate": rate, "count": count, "max_outage": max_outage, "exact": exact}
        _refuse_without_groups(asked | options | {"system": system})
    elif count is None and max_outage is None:
        raise ValueError("--groups needs --count, --max-outage or both")
    elif not fields and relay_power_db is None:
        raise ValueError(f"--groups needs a budget, which is {_flags([*BUDGET][:-1])}")
    image = _figure_path(figure, no_figure, orbits)
    satellites = files.read_orbits(orbits, satellites=satellite or ())
    table = None if groups is None else read_enough_groups(groups, rate, count, options)

    if fields or fading_flags != Fading() or table is not None:
        configure()
    fading = fading_flags.chosen()
    net = read_system(system, table, rate, needs_link=True) if table and system else None
    site = latitude, longitude
    coverage = files.follow(satellites, *site, _budget(fields), **window._asdict(), progress=True)
    if relay_power_db is not None:
        coverage.steps.insert(len(coverage.steps.columns) - 1, "relay_power_db", relay_power_db)
    if table is not None:
        coverage = files.select_along(
            coverage,
            table,
            rate if net is None else None,
            fading,
            num_scheduled=count,
            max_outage=max_outage,
            exact=exact,
            progress=True,
            system=net,
        )
        if fading is None and net is not None:
            fading = net.paths[0].link.fading
        _explain_fading(coverage, fading, budget_flags.losses_db)
    elif fading is not None:
        remark("The fading is not used: relay_power_db is before it, and outage needs --groups.")
    if fading_flags.elevation is not None:
        least = window.min_elevation
        remark(f"--elevation fixes the fading; --min-elevation ({least:g}°) sets the view.")

    from hstc_jax.cli._coverage import print_coverage

    print_coverage(coverage, output)
    if image is not None:
        write_atomically(image, figure_bytes(coverage.plot(), image.suffix.lower()))
        remark(f"Wrote {image}")


def _flags(names: Iterable[str]) -> str:
    return ", ".join(f"--{name.replace('_', '-')}" for name in names)


def _budget(fields: dict[str, float]) -> "Budget | None":
    if not fields:
        return None
    from hstc_jax.link import Budget

    return Budget(**fields)


def _refuse_without_groups(options: dict[str, Any]) -> None:
    for name in (name for name, x in options.items() if x is not False and x not in (None, {})):
        flag = _flags([{"columns": "column", "exclude": "where"}.get(name, name)])
        raise ValueError(f"{flag} is for a table of groups; give that with --groups")


def _figure_path(given: Path | None, unwanted: bool, orbits: Path) -> Path | None:
    if given is None:
        return None if unwanted else Path(f"{orbits.stem}_pass.png")
    if unwanted:
        raise ValueError("give only one of --figure and --no-figure")
    if given.suffix.lower() not in _FIGURE_KINDS:
        raise ValueError(f"--figure must end in one of {', '.join(_FIGURE_KINDS)}, not {given}")
    if not given.parent.is_dir():
        raise ValueError(f"--figure: there is no folder {given.parent}")
    return given


def _explain_fading(
    coverage: "Coverage", fading: "ShadowedRician | None", losses_db: float | None
) -> None:
    if fading is None:
        remark(
            "The fading follows each step's elevation, by a fit for mobile terminals; --shadowing "
            "or --link suits a fixed relay better."
        )
        if steep := int((coverage.steps.elevation > ELEVATION.high).sum()):
            remark(f"That fit ends at 80°, whose fading stands for higher steps, {steep:,} here.")
    if losses_db:
        mean = "" if fading is None else f" (a gain of {10 * math.log10(fading.mean):.1f} dB)"
        remark(f"The fading holds its own mean{mean}, so leave shadowing out of --losses-db.")
