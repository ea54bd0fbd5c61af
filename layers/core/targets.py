"""The builds of the one source in `kernels`. Each is that folder, imported as a package of its own."""

from typing import TYPE_CHECKING, NamedTuple

from ..runtime import LANES, load_kernels

if TYPE_CHECKING:
    from numba.core.ccallback import CFunc

WARP = 32


class Target(NamedTuple):
    package: str
    lanes: int  # the most members in a group
    pitch: int  # the numbers from one row of a group's array to the next
    is_device: bool = False

    def module(self, name: str) -> str:
        return f"{__package__}.{self.package}.{name}"

    def load(self, name: str) -> "CFunc":
        """Compiles the entry point of one module of `kernels`, or loads it from disk."""
        return load_kernels(self.module(name))


EIGHT_LANES = Target("kernels", LANES, LANES)
ONE_LANE = Target("kernels_for_one_lane", 1, 1)
CUDA = Target("kernels_for_cuda", 1, WARP, is_device=True)
"""A thread has one member, and the rows of a warp's members are interleaved, so that their loads coalesce."""


def module_of(kind: str) -> str:
    """Of a kind of cone."""
    return f"cones.{kind.replace('-', '_')}"
