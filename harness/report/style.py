"""The look of every figure: seaborn's theme, and a colour-blind-safe colour and a marker for each layer."""

import functools
import math
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
import seaborn as sns
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ...layers.options import options_in
from ...layers.registry import DEFAULTS_SUFFIX, plain_name
from ..store.names import unlabelled

Arguments = ParamSpec("Arguments")
Drawn = TypeVar("Drawn")

THEME: Any = {
    **sns.axes_style("whitegrid"),
    **sns.plotting_context("notebook", font_scale=0.85),
    "text.parse_math": False,  # a name with dollar signs is still a name
    "pdf.fonttype": 42,
}
PALETTE = sns.color_palette("colorblind")
_LOOKS = {  # a place in the palette, which from 10 on is darker, and a marker
    "mdfp": (0, "o"), "mdfp-paper": (1, "v"), "bpqp": (2, "s"), "cvxpylayers": (3, "^"), "moreau": (4, "P"),
    "dqp": (5, "p"), "cvxpylayers-lsmr": (6, "<"), "proxsuite": (7, "h"), "cvxpylayers-dense": (8, ">"),
    "kkt": (9, "D"), "osqp": (10, "d"), "lpgd": (12, "*"), "qpax": (13, "H"), "qpth": (18, "8"),
    "cvxpylayers-moreau": (14, (4, 1, 45)), "pounce": (11, (6, 1, 0)), "diffapqp": (15, (3, 1, 0)),
    "ffolayer": (16, (3, 1, 180)), "cvxpygen": (17, (4, 1, 0)), "piqp": (19, "X"),
}  # fmt: skip
_HUES = 10
_DARKER = 0.45
_OUTSIDE_PLACES = [place + darker for darker in (0, _HUES) for place in (3, 2, 4, 0, 1, 7, 5, 9, 6, 8)]
_MOST_SHADE = 0.55
DPI = 130
_VARIANT_DASHES = (":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (1, 3)), (0, (8, 2)))


def themed(draw: Callable[Arguments, Drawn]) -> Callable[Arguments, Drawn]:
    """Draw under the theme, leaving the caller's matplotlib settings alone."""

    @functools.wraps(draw)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Drawn:
        with mpl.rc_context(THEME):
            return draw(*args, **kwargs)

    return wrapped


def _family(layer: str) -> str:
    return plain_name(unlabelled(layer))


def _outside_look(family: str, families: Collection[str]) -> tuple[int, Any]:
    """The hues and the markers that the built-in layers beside it leave free come first."""
    taken = [_LOOKS[name] for name in families if name in _LOOKS]
    hues = {place % _HUES for place, _ in taken}
    places = sorted(_OUTSIDE_PLACES, key=lambda place: (place % _HUES in hues, place in dict(taken)))
    markers = sorted((marker for _, marker in _LOOKS.values()), key=lambda marker: marker in dict(taken).values())
    rank = sorted(name for name in families if name not in _LOOKS).index(family)
    round_number, within = divmod(rank, len(places))
    return places[within], markers[(within + round_number) % len(markers)]


def _in_order_of_options(layer: str) -> tuple[list[float], str]:
    return [value for value in options_in(layer).values() if isinstance(value, int | float)], layer


def _shaded(colour: tuple[float, ...], towards_white: float) -> tuple[float, ...]:
    end = 1.0 if towards_white > 0 else 0.0
    return tuple(part + abs(towards_white) * (end - part) for part in colour)


def layer_style(name: str, among: Collection[str] = ()) -> dict[str, Any]:
    """A built-in layer looks the same in every figure, and no two of `among` look alike.

    A variant is dashed, and outlined in black. Several variants of one layer go from light to dark.
    """
    layers = {name, *among}
    family = _family(name)
    place, marker = _LOOKS.get(family) or _outside_look(family, set(map(_family, layers)))
    colour = _shaded(PALETTE[place % _HUES], 0 if place < _HUES else -_DARKER)
    fixed_dashes = {family: "-", family + DEFAULTS_SUFFIX: "--"}
    dashes = fixed_dashes.get(name)
    if dashes is None:
        variants = [layer for layer in layers if _family(layer) == family and layer not in fixed_dashes]
        rank = sorted(variants, key=_in_order_of_options).index(name)
        dashes = _VARIANT_DASHES[rank % len(_VARIANT_DASHES)]
        if len(variants) > 1:
            colour = _shaded(colour, _MOST_SHADE * (1 - 2 * rank / (len(variants) - 1)))
    outline = colour if name == family else "black"
    return {"color": colour, "marker": marker, "linestyle": dashes, "markeredgecolor": outline}


def panels(count: int, most_columns: int = 2, size: tuple[float, float] = (5.2, 3.9)) -> tuple[Figure, list[Axes]]:
    columns = min(count, most_columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(size[0] * columns, 7.5), size[1] * rows + 0.4), dpi=DPI, layout="constrained")
    FigureCanvasAgg(figure)  # text is measured on it
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def log_axis(axis: Axis, ticks: Iterable[float] | None = None) -> None:
    """A log axis with plain labels, since the theme turns math text off."""
    axis.axes.set(**{"xscale" if isinstance(axis, XAxis) else "yscale": "log"})
    low, high = axis.get_view_interval()
    if ticks is not None:
        axis.set_major_locator(ticker.FixedLocator(sorted(set(ticks)), nbins=7))
    elif high < 30 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high > 4 * low else range(1, 10)))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}" if value >= 0.001 else f"{value:.0e}"))
    axis.set_minor_locator(ticker.NullLocator())
