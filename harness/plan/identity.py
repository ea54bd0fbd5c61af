"""Format 1 of a cell. It dates from when every cell was a portfolio, and it still names and fills every record.

A portfolio's sizes are fields of their own. Any other family leaves those blank, and has its sizes in the text `size`.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

_PORTFOLIO = "portfolio"
BLANK_PORTFOLIO = {
    "n_assets": 0, "horizon": 0, "turnover": "", "risk_aversion": 50.0, "turnover_penalty": 1e-3, "smoothing": 1e-6,
    "min_weight": 0.0, "max_weight": None, "budget": 1.0, "factors": 0, "learn_costs": False, "forecasts": "noisy",
    "stress": False,
}  # fmt: skip
_LATER = {"problem": _PORTFOLIO, "size": ""} | {name: BLANK_PORTFOLIO[name] for name in list(BLANK_PORTFOLIO)[6:-1]}
_PEERS_OF_16851FE = ("bpqp", "cvxpylayers", "moreau", "proxsuite", "dqp")


def cell_fields(problem: str, sizes: Mapping[str, Any]) -> dict[str, Any]:
    """What a record says of its problem."""
    text = "" if problem == _PORTFOLIO else " ".join(f"{name}={json.dumps(value)}" for name, value in sizes.items())
    return {"problem": problem, "size": text} | BLANK_PORTFOLIO | ({} if text else dict(sizes))


def naming_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Fields that 16851fe lacked count only where they are set, so that its files keep their names."""
    return {name: value for name, value in fields.items() if name not in _LATER or value != _LATER[name]}


def cell_stem(fields: Mapping[str, Any]) -> str:
    """The problem's part of a record's file name."""
    if fields["problem"] == _PORTFOLIO:
        return "{turnover}_n{n_assets}_h{horizon}".format(**fields)
    return re.sub(r"[^A-Za-z0-9]+", "-", fields["problem"])[:40]


def with_sizes(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A record with a mapping `sizes` in place of the portfolio's fields."""
    record = _LATER | dict(stored)
    sizes = {name: record.pop(name) for name in BLANK_PORTFOLIO if name in record}
    if record["problem"] != _PORTFOLIO:
        pairs = re.findall(r'(\w+)=("(?:[^"\\]|\\.)*"|\S+)', record["size"])
        sizes = {name: json.loads(value) for name, value in pairs}
    return record | {"sizes": sizes}


def was_general(layer: str) -> bool:
    """For a record that does not say, as those of 16851fe do not: all its peers were general, on their own solvers."""
    return re.split(r"[-+@]", layer)[0] in _PEERS_OF_16851FE and not re.search("@(structured|torch)", layer)
