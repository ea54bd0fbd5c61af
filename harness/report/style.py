"""The look of every figure: seaborn's theme, and a colour-blind-safe colour and a marker for each layer."""

import functools
import math
import zlib
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
import seaborn as sns
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure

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
_VARIANT_DASHES = (":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (1, 3)), (0, (8, 2)))


def themed(draw: Callable[Arguments, Drawn]) -> Callable[Arguments, Drawn]:
    """Draw under the theme, leaving the caller's matplotlib settings alone."""

    @functools.wraps(draw)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Drawn:
        with mpl.rc_context(THEME):
            return draw(*args, **kwargs)

    return wrapped


def layer_style(name: str) -> dict[str, Any]:
    """It follows from the name alone, so it is the same in every figure. Variants are dashed, and outlined in black."""
    family = name.partition("@")[0].partition("+")[0].partition(" [")[0]
    code = zlib.crc32(family.encode())
    place, marker = _LOOKS.get(family, (10 + code % 10, (5 + code // 10 % 4, code // 40 % 2, 15 + code // 80 % 30)))
    variant = name.removeprefix(family)
    dashes = {"": "-", "+defaults": "--"}.get(variant) or _VARIANT_DASHES[zlib.crc32(variant.encode()) % 5]
    colour = tuple(part * (1 if place < 10 else 0.55) for part in PALETTE[place % 10])
    outline = "black" if variant else colour
    return {"color": colour, "marker": marker, "linestyle": dashes, "markeredgecolor": outline}


def panels(count: int, most_columns: int = 2, size: tuple[float, float] = (5.2, 3.9)) -> tuple[Figure, list[Axes]]:
    columns = min(count, most_columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(size[0] * columns, 7.5), size[1] * rows + 0.9), layout="constrained")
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
