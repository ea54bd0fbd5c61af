"""General QPs: one module a family, and QPs read from files."""

from ..family import Family
from ..sizes import sizes_of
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
    return list(sizes_of(FAMILIES[name]))
