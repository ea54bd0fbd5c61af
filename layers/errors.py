"""What a layer raises, besides ValueError for bad input."""


class LayerUnavailableError(RuntimeError):
    """The layer cannot run here or on this problem. The message says why."""


class ConvergenceError(RuntimeError):
    """A solve stopped short of its tolerance."""
