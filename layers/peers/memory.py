"""The guard that keeps a dense peer from a size that cannot fit."""

import psutil

from ..errors import LayerUnavailableError


def require_dense_memory(peer: str, order: int, matrices: int) -> None:
    """Refuse if this many square float64 matrices of this order would take over half the machine's memory."""
    needed, allowed = 8 * matrices * order**2, psutil.virtual_memory().total / 2
    if needed > allowed:
        raise LayerUnavailableError(
            f"{peer} is dense: {matrices} matrices of order {order:,} need {needed / 1e9:.0f} GB, "
            f"and half of this machine's memory is {allowed / 1e9:.0f} GB"
        )
