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
    """Lists the settings that a family of QPs takes.

    Args:
        name: "random-qp", "projection" or "mpc".

    Returns:
        Their names, without the seed.

    Raises:
        KeyError: The name is none of those.

    Example:
        >>> size_names("mpc")
        ['states', 'controls', 'horizon']
    """
    return list(sizes_of(FAMILIES[name]))
