"""The ratios that a run publishes: `mdfp` paired with the fastest peer that is right, under each set of conditions."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from ...problems.storage import read_json, write_json
from ..plan.cell import Cell
from ..plan.settings import RunSettings
from ..run import Progress
from ..store.records import Record, is_peer
from .comparison import Arena, Entrant, Row

_FORMAT = "layerbench-ratio"
_FEWEST_PAIRS = 3


def _rivals(cells: Sequence[Cell], records: Sequence[Record]) -> dict[Cell, str]:
    """For each `ok` cell of mdfp, the fastest peer that is `ok`, or failing that the fastest that finished."""
    rivals = {}
    for cell, record in zip(cells, records, strict=True):
        if cell.layer == "mdfp" and record["status"] == "ok" and not cell.is_stress:
            peers = [
                (other["status"] != "ok", other["forward_s"] + other["backward_s"], twin.layer)
                for twin, other in zip(cells, records, strict=True)
                if is_peer(twin.layer) and "backward_s" in other and twin.settings | {"layer": "mdfp"} == cell.settings
            ]
            rivals |= {cell: min(peers)[2]} if peers else {}
    return rivals


def measure_ratios(
    cells: Sequence[Cell],
    records: Sequence[Record],
    settings: RunSettings,
    folder: Path,
    budget: float,
    progress: Progress,
) -> None:
    """Measure those that `folder` lacks, and those whose rival or code has changed."""
    rivals, codes = (
        _rivals(cells, records),
        {cell: record.get("code") for cell, record in zip(cells, records, strict=True)},
    )
    with closing(Arena(settings)) as arena:
        for done, (cell, rival) in enumerate(rivals.items()):
            path, code = folder / "ratios" / f"{cell.key}.json", [codes[cell], codes[replace(cell, layer=rival)]]
            stored = read_json(path, _FORMAT) if path.exists() else {}
            if stored.get("B") != rival or stored.get("code", [None, None]) != code:
                progress(done, len(rivals), f"{cell}, paired with {rival}")
                entrants = [Entrant(name, name) for name in ("mdfp", rival)]
                row = arena.compare(entrants, cell, ["both"], 1, budget, _FEWEST_PAIRS)
                write_json(path, _FORMAT, row | {"code": code})


def read_ratios(folder: Path) -> list[Row]:
    return [read_json(path, _FORMAT) for path in sorted((folder / "ratios").glob("*.json"))]
