"""How often `compare --paired` catches a 10% slowdown, and how often it flags unchanged code. Usage: OUT.csv"""

import contextlib
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from layerbench.cli import main

CELL = "--assets 7 --horizons 50 --windows 32"

if __name__ == "__main__":
    root = Path(__file__).resolve().parents[2]
    sys.path += [str(root / "tests"), str(root / "docs" / "examples")]  # faulty.Slower spins after each solve
    os.environ["SLOWDOWN"], rows = "0.1", []
    for layer in ["Slower", "Wrapped"] * 20:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            start = time.monotonic()
            code = main(f"compare --paired faulty:Wrapped faulty:{layer} {CELL} --out {folder}".split())
            row = pd.read_csv(Path(folder, "paired.csv")).filter(regex="verdict|pairs|_(ratio|low|high)$").iloc[0]
        rows.append({"slowed": layer == "Slower", "exit_code": code, "seconds": time.monotonic() - start, **row})
        pd.DataFrame(rows).to_csv(sys.argv[1], index=False, float_format="%.4g")
