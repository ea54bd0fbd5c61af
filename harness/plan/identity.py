"""The fields by which a cell is known on disk. They name its files and enter `run.json`, so they never change.

A portfolio's sizes are fields of their own. Any other family leaves those blank, and has its sizes in the text `size`.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

from .families import DEFAULT_PROBLEM

BLANK_PORTFOLIO = {
    "n_assets": 0,
    "horizon": 0,
    "turnover": "",
    "risk_aversion": 50.0,
    "turnover_penalty": 1e-3,
    "smoothing": 1e-6,
    "min_weight": 0.0,
    "max_weight": None,
    "budget": 1.0,
    "factors": 0,
    "learn_costs": False,
    "forecasts": "noisy",
    "stress": False,
}
_LATER_SIZES = ("min_weight", "max_weight", "budget", "factors", "learn_costs", "forecasts")
OPTIONAL = {"problem": DEFAULT_PROBLEM, "size": ""} | {name: BLANK_PORTFOLIO[name] for name in _LATER_SIZES}
"""The first release lacked these, so they are left out where they have these values."""


def size_text(problem: str, sizes: Mapping[str, Any]) -> str:
    if problem == DEFAULT_PROBLEM:
        return ""
    return " ".join(f"{name}={json.dumps(value)}" for name, value in sizes.items())


def identity(settings: Mapping[str, Any], sizes: Mapping[str, Any]) -> dict[str, Any]:
    """`settings` are a cell's fields, but for its sizes."""
    text = size_text(settings["problem"], sizes)
    fields = {**settings, "size": text} | BLANK_PORTFOLIO | ({} if text else dict(sizes))
    return {name: value for name, value in fields.items() if name not in OPTIONAL or value != OPTIONAL[name]}


def _as_file_name(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", text)[:40]


def file_stem(layer: str, problem: str, sizes: Mapping[str, Any]) -> str:
    if problem == DEFAULT_PROBLEM:
        return f"{_as_file_name(layer)}_{sizes['turnover']}_n{sizes['n_assets']}_h{sizes['horizon']}"
    return f"{_as_file_name(layer)}_{_as_file_name(problem)}"
