"""What a user may choose of a report: the titles, the figures' size, and the layers' labels."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...layers.options import options_in, without_options
from ...layers.peers.set_ups import STANDARD
from ..store.names import shown_name, unlabelled
from .fitting import LegendEntry, fit
from .style import layer_style, panels

_LEAST_INCHES = 2
_MOST_INCHES = 100


@dataclass(frozen=True)
class Look:
    title: str | None = None
    size: tuple[float, float] | None = None
    """The width and the height, in inches."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """By the layer's name."""
    panel_titles: Mapping[str, str] = field(default_factory=dict)
    """By some words of the title that a panel would have."""
    layers: frozenset[str] = frozenset()
    """Those that must look different."""

    def __post_init__(self) -> None:
        if self.size is not None and not all(_LEAST_INCHES <= inches <= _MOST_INCHES for inches in self.size):
            width, height = self.size
            raise ValueError(
                f"each side of a figure must be from {_LEAST_INCHES} to {_MOST_INCHES} inches, got {width:g}x{height:g}"
            )

    def among(self, layers: Iterable[str]) -> "Look":
        return replace(self, layers=self.layers.union(layers))

    def style(self, layer: str) -> dict[str, Any]:
        return layer_style(layer, self.layers)

    def require_layers(self, layers: Collection[str]) -> None:
        names = dict.fromkeys(map(unlabelled, layers))
        for name in self.labels:
            if name not in {*layers, *names, *map(without_options, names)}:
                raise ValueError(f"--label names {name}, which is not among the layers: {', '.join(names)}")

    def require_panels(self, titles: Collection[str]) -> None:
        for words in self.panel_titles:
            if not any(words in title for title in titles):
                raise ValueError(f"--panel-title looks for {words!r}, which is in none of: {'; '.join(titles)}")

    def panel_title(self, title: str) -> str:
        return next((chosen for words, chosen in self.panel_titles.items() if words in title), title)

    def name(self, layer: str) -> str:
        """Its label, if it has one. That keeps the options and the run that the label was not given for."""
        if layer in self.labels:
            return self.labels[layer]
        name = unlabelled(layer)
        run = layer.removeprefix(name)
        if name in self.labels:
            return self.labels[name] + run
        if without_options(name) in self.labels:
            options = [f"{option}={value}" for option, value in options_in(name).items()]
            return ", ".join([self.labels[without_options(name)], *options]) + run
        return layer

    def label(self, layer: str, set_up: str | None = "") -> str:
        """As `name`, with a peer's chosen set-up."""
        name = self.name(layer)
        if name == layer:
            return shown_name(layer, set_up)
        return name if set_up in (None, "", STANDARD) else f"{name} ({set_up})"

    def panels(self, count: int, most_columns: int = 2, **options: Any) -> tuple[Figure, list[Axes]]:
        figure, all_axes = panels(count, most_columns, **options)
        if self.size is not None:
            figure.set_size_inches(self.size)
        return figure, all_axes

    def columns(self, most: int, inches_each: float = 2.4) -> int:
        """How many panels go side by side, where that is free to choose."""
        return most if self.size is None else max(1, min(most, int(self.size[0] / inches_each)))

    def finish(self, figure: Figure, legend: Sequence[LegendEntry] = (), **options: Any) -> Figure:
        return fit(figure, self.title, legend, keeps_its_size=self.size is not None, **options)


PLAIN = Look()
