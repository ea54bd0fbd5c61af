"""The look of every figure: seaborn's theme, and one colour-blind-safe colour a layer."""

import functools
import math
import zlib
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
import seaborn as sns
from matplotlib import ticker
from matplotlib.axes import Axes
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
_COLOURS = {
    "mdfp": 0, "mdfp-paper": 1, "bpqp": 2, "cvxpylayers": 3, "moreau": 4, "dqp": 5, "cvxpylayers-lsmr": 6,
    "proxsuite": 7, "cvxpylayers-dense": 8, "kkt": 9,
}  # fmt: skip
_SHADES = {"osqp": 0, "lpgd": 2, "qpax": 3, "qpth": 8}
_VARIANT_DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))


def themed(draw: Callable[Arguments, Drawn]) -> Callable[Arguments, Drawn]:
    """Draw under the theme, leaving the caller's matplotlib settings alone."""

    @functools.wraps(draw)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Drawn:
        with mpl.rc_context(THEME):
            return draw(*args, **kwargs)

    return wrapped


def layer_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A layer has the same colour in every figure. Its variants share it, and differ in their dashes."""
    styles, variants = {}, {}
    for name in dict.fromkeys(names):
        family = name.partition("@")[0].partition("+")[0].partition(" [")[0]
        seen = variants[family] = variants.get(family, 0) + (name != family)
        dashes = "-" if name == family else _VARIANT_DASHES[(seen - 1) % len(_VARIANT_DASHES)]
        if family in _COLOURS:
            styles[name] = {"color": PALETTE[_COLOURS[family]], "linestyle": dashes}
        else:  # the palette is used up, so other layers get dark shades of it
            place = _SHADES.get(family, zlib.crc32(family.encode()) % len(PALETTE))
            shade = tuple(0.5 * part for part in PALETTE[place])
            styles[name] = {"color": shade, "linestyle": dashes}
    return styles


def panels(count: int, most_columns: int = 2, size: tuple[float, float] = (5.2, 3.9)) -> tuple[Figure, list[Axes]]:
    columns = min(count, most_columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(size[0] * columns, 7.5), size[1] * rows + 0.9), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def log_axis(axis: Any, ticks: Iterable[float] | None = None) -> None:
    """A log axis with plain labels, since the theme turns math text off."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    low, high = axis.get_view_interval()
    if ticks is not None:
        axis.set_major_locator(ticker.FixedLocator(sorted(set(ticks))))
    elif high < 30 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high > 4 * low else range(1, 10)))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}" if value >= 0.01 else f"{value:.0e}"))
    axis.set_minor_locator(ticker.NullLocator())
