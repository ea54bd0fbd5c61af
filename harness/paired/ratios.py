"""The ratios that a run publishes: a layer paired with its fastest right rival, under each set of conditions."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from ...problems.storage import read_json, write_json
from ..plan.cell import Cell
from ..plan.settings import RunSettings
from ..run import Progress
from ..store.records import Record, is_rival
from .comparison import Arena, Entrant, Row

_FORMAT = "layerbench-ratio"
_FEWEST_PAIRS = 3


def layers_to_pair(cells: Sequence[Cell], asked: Sequence[str] | bool | None) -> list[str]:
    """True stands for ours: `mdfp` if it is among the cells, and else `kkt`, and else the first layer."""
    layers = list(dict.fromkeys(cell.layer for cell in cells))
    if asked is True:
        return [next(name for name in ("mdfp", "kkt", *layers) if name in layers)]
    if absent := [name for name in asked or () if name not in layers]:
        raise ValueError(f"--intervals names {absent[0]}, which is not among the layers: {', '.join(layers)}")
    return list(asked or ())


def _rivals(layer: str, cells: Sequence[Cell], records: Sequence[Record]) -> dict[Cell, str]:
    """For each finished cell of the layer, the fastest rival that is `ok`, or else the fastest that finished."""
    rivals = {}
    for cell, record in zip(cells, records, strict=True):
        if cell.layer == layer and "backward_s" in record:
            peers = [
                (other["status"] != "ok", other["forward_s"] + other["backward_s"], twin.layer)
                for twin, other in zip(cells, records, strict=True)
                if is_rival(twin.layer, layer) and "backward_s" in other and replace(twin, layer=layer) == cell
                if other.get("differentiates_only") in (None, record.get("differentiates_only"))
            ]
            rivals |= {cell: min(peers)[2]} if peers else {}
    return rivals


def measure_ratios(
    layer: str,
    cells: Sequence[Cell],
    records: Sequence[Record],
    settings: RunSettings,
    folder: Path,
    budget: float,
    progress: Progress,
) -> None:
    """Measure those that `folder` lacks, and those whose rival or code has changed."""
    rivals, codes = (
        _rivals(layer, cells, records),
        {cell: record.get("code") for cell, record in zip(cells, records, strict=True)},
    )
    with closing(Arena(settings)) as arena:
        for done, (cell, rival) in enumerate(rivals.items()):
            path, code = folder / "ratios" / f"{cell.key}.json", [codes[cell], codes[replace(cell, layer=rival)]]
            stored = read_json(path, _FORMAT) if path.exists() else {}
            if stored.get("B") != rival or stored.get("code", [None, None]) != code:
                progress(done, len(rivals), f"{cell}, paired with {rival}")
                entrants = [Entrant(name, name) for name in (layer, rival)]
                row = arena.compare(entrants, cell, ["both"], 1, budget, _FEWEST_PAIRS)
                write_json(path, _FORMAT, row | {"code": code})


def read_ratios(folder: Path) -> list[Row]:
    return [read_json(path, _FORMAT) for path in sorted((folder / "ratios").glob("*.json"))]
