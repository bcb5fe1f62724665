"""The flags that give the satellite link's fading to `select` and `pass`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from hstc_jax._core.domains import SHADOWINGS
from hstc_jax._core.text import unknown

if TYPE_CHECKING:
    from hstc_jax.channel import ShadowedRician

ShadowingOption = Annotated[str | None, Option(help="The link: heavy, average or light.")]
ElevationOption = Annotated[
    float | None, Option(help="Or: the fading of this one elevation, 20 to 80 degrees.")
]
LinkOption = Annotated[Path | None, Option(help="Or: the folder or fit.csv from hstc fit.")]
B0Option = Annotated[float | None, Option(help="Or: half the scattered power,")]
MOption = Annotated[float | None, Option(help="with the Nakagami parameter")]
OmegaOption = Annotated[float | None, Option(help="and the line of sight's power.")]


def chosen_fading(
    shadowing: str | None,
    elevation: float | None,
    file: Path | None,
    parameters: tuple[float | None, ...],
) -> "ShadowedRician | None":
    from hstc_jax import channel, files
    from hstc_jax._core.platform import in_float64

    numbers = [value for value in parameters if value is not None]
    if sum(given is not None for given in (shadowing, elevation, file, numbers or None)) > 1:
        raise ValueError("give only one of --shadowing, --elevation, --link, and --b0 --m --omega")
    if shadowing is not None:
        if shadowing not in SHADOWINGS:
            raise unknown("shadowing", shadowing, SHADOWINGS)
        return getattr(channel, shadowing.upper())
    if elevation is not None:
        with in_float64():
            return channel.ShadowedRician.from_elevation(elevation)
    if file is not None:
        return files.read_link(file)
    if 0 < len(numbers) < len(parameters):
        raise ValueError("give --b0, --m and --omega together")
    return channel.ShadowedRician(*numbers) if numbers else None
