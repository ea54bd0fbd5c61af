"""Checks of plain numbers, with errors that name them."""

import math
import re
from numbers import Integral, Real


def require_count(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int, or a ValueError that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {limits}, got {value!r}")
    return int(value)


def require_number(name: str, value: object, *, positive: bool = False, signed: bool = False) -> float:
    """`value` as a finite float, non-negative unless `signed`, or a ValueError that names it."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if positive:
        is_in_range = number > 0
        bound = " above zero"
    elif signed:
        is_in_range = True
        bound = ""
    else:
        is_in_range = number >= 0
        bound = " of zero or more"
    if not (math.isfinite(number) and is_in_range):
        raise ValueError(f"{name} must be a finite number{bound}, got {value!r}")
    return number


def require_device_name(value: object) -> str:
    if not (isinstance(value, str) and re.fullmatch(r"cpu|cuda(:\d+)?", value)):
        raise ValueError(f"device must be cpu, cuda or cuda:N, got {value!r}")
    return value
