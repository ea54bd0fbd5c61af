"""A layer's own settings, written in its name: `kkt+smoothing=0.1` is `kkt` with `smoothing=0.1`."""

import ast
import re
from typing import Any

_OPTION = re.compile(r"\+([^\W\d]\w*)=([\w.-]+)")
_CLOSING_WORDS = re.compile(r"(\+defaults)?(\+warm)?$")
_WORDS = {"true": True, "false": False, "none": None}


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return _WORDS.get(text, text)


def options_in(name: str) -> dict[str, Any]:
    return {option: _value(text) for option, text in _OPTION.findall(name)}


def without_options(name: str, only: str | None = None) -> str:
    return _OPTION.sub(lambda found: "" if only in (None, found[1]) else found[0], name)


def with_option(name: str, option: str, text: str) -> str:
    """It comes before `+defaults` and `+warm`, which end a name."""
    written = f"+{option}={text.replace('e+', 'e')}"
    if not _OPTION.fullmatch(written):
        raise ValueError(f"an option is NAME=VALUE, and a value is a number or one word; got {option}={text}")
    return _CLOSING_WORDS.sub(lambda closing: written + closing[0], name, count=1)
