"""A quantity's words. Its unit is the attribute `units`, or ends its `long_name` in parentheses."""

import re
from collections.abc import Mapping
from typing import Any


def name_and_unit(attributes: Mapping[Any, Any], name: str = "") -> tuple[str, str]:
    words = str(attributes.get("long_name", name))
    if "units" in attributes:
        return words, str(attributes["units"])
    split = re.fullmatch(r"(.+) \(([^()]+)\)", words)
    return (split[1], split[2]) if split else (words, "")


def label(attributes: Mapping[Any, Any], name: str = "") -> str:
    words, unit = name_and_unit(attributes, name)
    return f"{words} ({unit})" if unit else words


def reworded(attributes: Mapping[Any, Any], template: str) -> dict[str, Any]:
    """The attributes of something derived, whose words stand for the first {} of `template`."""
    words, unit = name_and_unit(attributes)
    words = template.replace("{}", words, 1)
    if "units" in attributes:
        return {"long_name": words, "units": unit}
    return {"long_name": label({"long_name": words, "units": unit})}
