"""General QPs: one module a family, and QPs read from files."""

from dataclasses import fields

from ..family import Family
from .mpc import Mpc
from .projection import Projection
from .random_qp import RandomQP

FAMILIES: dict[str, type[Family]] = {
    "random-qp": RandomQP,
    "projection": Projection,
    "mpc": Mpc,
}


def size_names(name: str) -> list[str]:
    """The settings that a family takes, apart from its seed."""
    return [field.name for field in fields(FAMILIES[name]) if field.name != "seed"]
