"""Relations between released classes that inheritance no longer gives."""

from typing import Any


def keep_as_subclass(general_layer: Any, portfolio_layer: Any) -> None:
    """In 0cc3b1a a `QPLayer` was a `Layer` that took every extension of the portfolio."""
    portfolio_layer.register(general_layer)
    general_layer.takes_extensions = True
