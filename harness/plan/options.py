"""Sweeps a layer's own setting: each value makes a layer of its own, whose name holds that value."""

from collections.abc import Sequence
from dataclasses import replace

from ...layers import LayerUnavailableError
from ...layers.options import options_in, with_option
from ...layers.registry import takes_option
from ..cell import Cell


def _is_open(cell: Cell, option: str) -> bool:
    """Whether the cell's layer has the option, and its name has not already set it."""
    try:
        return option not in options_in(cell.layer) and takes_option(cell.layer_name, option)
    except LayerUnavailableError:
        return False


def with_options(cells: Sequence[Cell], options: Sequence[tuple[str, Sequence[str]]]) -> list[Cell]:
    """A layer that lacks an option runs once, as it is."""
    for option, values in options:
        if not any(_is_open(cell, option) for cell in cells):
            layers = ", ".join(dict.fromkeys(cell.layer for cell in cells))
            raise ValueError(f"--option names {option}, which none of these layers leaves to be set: {layers}")
        swept = []
        for cell in cells:
            if _is_open(cell, option):
                swept += [replace(cell, layer=with_option(cell.layer, option, value)) for value in values]
            else:
                swept.append(cell)
        cells = swept
    return list(dict.fromkeys(cells))
