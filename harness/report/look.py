"""What a user may choose of a figure: its title, its size, and the layers' labels."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from matplotlib.figure import Figure

from ...layers.peers.set_ups import STANDARD
from ..store.names import shown_name, unlabelled

_LEAST_INCHES = 2
_MOST_INCHES = 100


@dataclass(frozen=True)
class Look:
    title: str | None = None
    size: tuple[float, float] | None = None
    """The width and the height, in inches."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """By the layer's name."""

    def __post_init__(self) -> None:
        if self.size is not None and not all(_LEAST_INCHES <= inches <= _MOST_INCHES for inches in self.size):
            width, height = self.size
            raise ValueError(
                f"each side of a figure must be from {_LEAST_INCHES} to {_MOST_INCHES} inches, got {width:g}x{height:g}"
            )

    def require_layers(self, layers: Collection[str]) -> None:
        names = dict.fromkeys(map(unlabelled, layers))
        for name in self.labels:
            if name not in names and name not in layers:
                raise ValueError(f"--label names {name}, which is not among the layers: {', '.join(names)}")

    def label(self, layer: str, set_up: str = "") -> str:
        """A layer that several runs measured keeps the name of its run, and a peer that of a chosen set-up."""
        name = layer if layer in self.labels else unlabelled(layer)
        if name not in self.labels:
            return shown_name(layer, set_up)
        label = self.labels[name] + layer.removeprefix(name)
        return label if set_up in ("", STANDARD) else f"{label} ({set_up})"

    def apply(self, figure: Figure) -> Figure:
        if self.size is not None:
            figure.set_size_inches(self.size)
        if self.title:
            figure.suptitle(self.title, wrap=True)
        return figure


PLAIN = Look()
