"""What a layer's name says of it in a table: whether it is ours, a rival, or in our tuned set-up."""

from ...layers.peers.set_ups import STANDARD
from ...layers.registry import BUILT_IN, DEFAULTS_SUFFIX, plain_name
from ..cell import WARM_SUFFIX

_OURS = ("mdfp", "kkt", "mdfp-paper")
_OUR_SOLVERS = ("@structured", "@torch")
_FIRST_PEERS = ("bpqp", "cvxpylayers", "moreau", "proxsuite", "dqp")


def unlabelled(layer: str) -> str:
    """Without the run that a report adds to tell repeats apart."""
    return layer.partition(" [")[0]


def is_peer(layer: str) -> bool:
    """Whether a layer is a rival to ours. A peer on our own forward solver is none."""
    return plain_name(unlabelled(layer)) not in _OURS and not any(solver in layer for solver in _OUR_SOLVERS)


def is_general(layer: str) -> bool:
    """For a record that does not say, as those of asv and of the first release do not."""
    return plain_name(layer).partition("-")[0] in _FIRST_PEERS and is_peer(layer)


def is_rival(other: str, layer: str) -> bool:
    """Our own layers are no rivals to each other, and nor are two set-ups of one layer."""
    differs = plain_name(unlabelled(other)) != plain_name(unlabelled(layer))
    return differs and (is_peer(other) or is_peer(layer)) and not other.endswith(WARM_SUFFIX)


def is_tuned(layer: str) -> bool:
    """A peer runs with our settings for it unless its name ends in +defaults."""
    return plain_name(unlabelled(layer)) in BUILT_IN and is_peer(layer) and DEFAULTS_SUFFIX not in layer


def shown_name(layer: str, set_up: str | None = None) -> str:
    """It tells the reader that a peer is tuned, and in which set-up if that is not the standard one."""
    if set_up and set_up != STANDARD:
        return f"{layer} (tuned: {set_up})"
    return f"{layer} (tuned)" if is_tuned(layer) else layer
