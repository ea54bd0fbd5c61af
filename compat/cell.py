"""`layerbench.harness.cell`, as released."""

from ..harness.plan.cell import Cell

__all__ = ["Cell"]
