"""How to read a data file, and what reading it reports."""

import shlex
import zoneinfo
from dataclasses import dataclass

CHOICES = {
    "values": ("prices", "returns", "log-returns"),
    "units": ("fraction", "percent"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "duplicates": ("first", "last"),
    "layout": ("wide",),
}


class DataWarning(UserWarning):
    """Something in a data file was left out or left missing.

    Example:
        >>> warnings.simplefilter("error", DataWarning)  # to refuse such a file
    """


@dataclass(frozen=True)
class ReadOptions:
    """Each option settles something that is otherwise inferred, and refused if it is ambiguous."""

    values: str | None = None
    units: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    duplicates: str | None = None
    column: str | None = None
    table: int | None = None
    encoding: str | None = None
    identifier: str | None = None
    exclude: str | None = None
    layout: str | None = None
    timezone: str | None = None

    def __post_init__(self) -> None:
        for name in ("column", "identifier", "exclude"):  # a list of names, or a column's number
            value = getattr(self, name)
            if not isinstance(value, str | None):
                listed = value if isinstance(value, list | tuple) else [value]
                object.__setattr__(self, name, ",".join(map(str, listed)))
        if self.timezone is not None:
            try:
                zoneinfo.ZoneInfo(self.timezone)
            except (ValueError, KeyError, OSError):
                raise ValueError(f"timezone must be a name like Europe/Berlin, got {self.timezone!r}") from None
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in (None, *allowed):
                raise ValueError(f"{name} must be one of {allowed}, got {getattr(self, name)!r}")


class Notes:
    """`facts` say what was understood; `warnings` say what was not used as it stood."""

    def __init__(self) -> None:
        self.facts: list[str] = []
        self.warnings: list[str] = []

    def warn(self, warning: str) -> None:
        if warning not in self.warnings[-100:]:
            self.warnings.append(warning)


def settle_with(option: str, *choices: str) -> str:
    """The end of a message about an ambiguity."""
    flag = "--" + option.replace("_", "-")
    words = (shlex.quote(word) if word.isascii() or " " in word else word for word in choices or CHOICES[option])
    return f"pass {flag} {' or '.join(words)} ({option}= in Python)"


def ask(problem: str, option: str, names: dict[int, str]) -> ValueError:
    return ValueError(f"{problem}: {settle_with(option, *list(dict.fromkeys(names.values()))[:12])}")


def is_among(name: str, option: str | None) -> bool:
    """Whether an option's list has a name, which may have commas of its own."""
    return bool(option) and f",{name}," in f",{option},"


def some_of(names: list[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
