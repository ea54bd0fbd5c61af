"""`layerbench.harness.profiles`, as released."""

from ..harness.plan.profiles import BOTH, EVERY, FIVE, PROFILES, asv_case, asv_cell, expand

__all__ = ["BOTH", "EVERY", "FIVE", "PROFILES", "asv_case", "asv_cell", "expand"]
