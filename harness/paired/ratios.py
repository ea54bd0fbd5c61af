"""The ratios that a run publishes. It chooses which of its cells to pair, and keeps what the pairings found."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from ...problems.storage import Format, digest, read_json, write_json
from ..cell import Cell
from ..plan.settings import RunSettings
from ..run import Progress
from ..store import format_1
from ..store.names import is_rival
from ..store.records import Record, read_records
from ..store.table import Row, as_table
from .comparison import Arena, Entrant
from .contest import Effort
from .standings import rank, standings

_FORMAT = Format("layerbench-ratio", (format_1.with_sizes,))
_FEWEST_PAIRS = 3
_MOST_DOUBTS = 3  # pairings for one problem
BRIEF_SECONDS = 5.0
"""The budget of a pairing that was not asked for."""
_PAIRS_IN_A_BUDGET = 10

Pair = tuple[Cell, Cell]


def require_among(cells: Sequence[Cell], names: Sequence[str], flag: str) -> None:
    layers = dict.fromkeys(cell.layer for cell in cells)
    for name in names:
        if name not in layers:
            raise ValueError(f"{flag} names {name}, which is not among the layers: {', '.join(layers)}")


def layers_to_pair(cells: Sequence[Cell], asked: Sequence[str] | bool | None) -> list[str]:
    """True stands for ours: `mdfp` if it is among the cells, and else `kkt`, and else the first layer."""
    layers = list(dict.fromkeys(cell.layer for cell in cells))
    if asked is True:
        return [next(name for name in ("mdfp", "kkt", *layers) if name in layers)]
    require_among(cells, asked or (), "--intervals")
    return list(asked or ())


def _twins(cell: Cell, records: Mapping[Cell, Record]) -> list[Cell]:
    """The other layers' cells that did the same work."""
    return [
        twin
        for twin, record in records.items()
        if twin != cell
        and replace(twin, layer=cell.layer) == cell
        and record.has_backward_time
        and record.differentiates_only in (None, records[cell].differentiates_only)
    ]


def _best_rival(cell: Cell, records: Mapping[Cell, Record]) -> Cell | None:
    """The fastest rival that is `ok`, or else the fastest that finished."""
    rivals = [twin for twin in _twins(cell, records) if is_rival(twin.layer, cell.layer)]
    return min(rivals, key=lambda twin: rank(records[twin].columns), default=None)


def with_rivals(layers: Sequence[str], against: Sequence[str], records: Mapping[Cell, Record]) -> list[Pair]:
    """Each cell of these layers, with those that it is `against`, or else with its best rival."""
    own = [cell for cell, record in records.items() if cell.layer in layers and record.has_backward_time]
    if against:
        return [(cell, twin) for cell in own for twin in _twins(cell, records) if twin.layer in against]
    rivals = {cell: _best_rival(cell, records) for cell in own}
    return [(cell, rival) for cell, rival in rivals.items() if rival is not None]


def left_in_doubt(records: Mapping[Cell, Record], pairings: Sequence[Row]) -> list[Pair]:
    """Wherever noise hides which layer is fastest: the one that seems so, with each that may be."""
    cells = list(records)
    pairs = []
    for standing in standings(as_table(list(records.values())), pairings):
        if not standing.is_disturbed:
            continue
        first = standing.leaders[0]
        others = standing.leaders[1:] or [row for row in standing.right if row is not first][:1]
        unpaired = [row for row in others[:_MOST_DOUBTS] if standing.ratio(first, row) is None]
        pairs += [(cells[first["index"]], cells[row["index"]]) for row in unpaired]
    return pairs


def measure_ratios(
    pairs: Sequence[Pair],
    records: Mapping[Cell, Record],
    settings: RunSettings,
    folder: Path,
    budget: float,
    progress: Progress,
    *,
    precision: float | None = None,
    with_epochs: bool = False,
    fewest_pairs: int = _FEWEST_PAIRS,
) -> list[Row]:
    """What each pairing found. Those that `folder` has are kept, unless the code or a set-up has changed."""
    effort = Effort(budget, fewest_pairs, precision)
    rows = []
    with closing(Arena(settings, pair_seconds=min(1.0, budget / _PAIRS_IN_A_BUDGET))) as arena:
        for done, (cell, rival) in enumerate(pairs):
            code = [records[cell].code, records[rival].code]
            set_ups = {"A_set_up": records[cell].set_up, "B_set_up": records[rival].set_up}
            path = _path(folder, cell, rival)
            row = read_json(path, _FORMAT) if path.exists() else None
            if (
                row is None
                or row.get("code", [None, None]) != code
                or any(row.get(key) != set_ups[key] for key in set_ups)
            ):
                progress(done, len(pairs), f"{cell}, paired with {rival.layer}")
                entrants = [Entrant(side.layer, side.in_set_up(records[side].set_up).layer) for side in (cell, rival)]
                phases = ["both", "epoch"] if with_epochs and cell.epochs else ["both"]
                row = arena.compare(entrants, cell, phases, 1, effort).as_row() | set_ups | {"code": code}
                write_json(path, _FORMAT, row)
            rows.append(row)
    return rows


def _path(folder: Path, cell: Cell, rival: Cell) -> Path:
    """A cell's first pairing is named by the cell alone."""
    first = folder / "ratios" / f"{cell.key}.json"
    if not first.exists() or read_json(first, _FORMAT).get("B") == rival.layer:
        return first
    return first.with_stem(f"{cell.key}_{digest(rival.layer)}")


def read_ratios(folder: Path) -> list[Row]:
    """Without those whose cells have since been measured with other code."""
    rows = [read_json(path, _FORMAT) for path in sorted((folder / "ratios").glob("*.json"))]
    current = [record.code for record in read_records(folder)] if rows else []
    return [row for row in rows if not current or all(code in current for code in row.get("code", ()))]
