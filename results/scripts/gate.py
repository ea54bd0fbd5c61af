"""How often the pytest gate fails unchanged code, and how often it catches a slowdown of 25%. Usage: OUT.csv"""

import os
import sys
from contextlib import closing
from pathlib import Path

import pandas as pd

from layerbench.harness.cell import Cell
from layerbench.harness.paired.comparison import Arena, Entrant
from layerbench.harness.paired.gate import PAIR_SECONDS, gate
from layerbench.harness.plan.settings import RunSettings

SIZES = [{"n_assets": 7, "horizon": 10, "windows": 8}, {"n_assets": 100, "horizon": 2, "windows": 2}]
CELLS = [Cell.of(layer, **sizes) for layer in ("mdfp", "bpqp", "cvxpylayers") for sizes in SIZES]  # as in tests/speed
CELLS.append(Cell.of("kkt", "random-qp", variables=10, windows=128, checked=8))

if __name__ == "__main__":
    root = Path(__file__).resolve().parents[2]
    sys.path += [str(root / "tests"), str(root / "docs" / "examples")]  # faulty.SlowerBoth spins after each pass
    os.environ["SLOWDOWN"], rows = "0.25", []
    cases = [(cell, cell.layer, cell.layer) for cell in CELLS] + [(None, "faulty:Wrapped", "faulty:SlowerBoth")]
    with closing(Arena(RunSettings(), PAIR_SECONDS)) as arena:
        for cell, base, changed in cases:
            for trial in range(20):
                row = gate(arena, [Entrant("A", base), Entrant("B", changed)], cell or CELLS[trial % 2])
                found = {name: row[name] for name in ("both_ratio", "pairs", "verdict")}
                rows.append({"trial": trial, "cell": str(cell or CELLS[trial % 2]), "slowed": base != changed, **found})
                pd.DataFrame(rows).to_csv(sys.argv[1], index=False, float_format="%.4g")
