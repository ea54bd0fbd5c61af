"""How often a pairing's 95% interval covers the long-run ratio, in fresh processes. Usage: OUT.csv QUIET_RUNS BUSY_RUNS

The long-run ratio of a case is the geometric mean of its other quiet runs.
"""

import multiprocessing
import random
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing

import numpy as np
import pandas as pd

CASES = [  # two layers, and a cell's settings
    ("mdfp", "bpqp", {"n_assets": 7, "horizon": 20, "windows": 8, "turnover": "quadratic"}),
    ("kkt", "piqp", {"problem": "projection", "windows": 1}),
    ("kkt", "piqp", {"problem": "mpc", "windows": 32}),
    ("kkt", "piqp", {"problem": "random-qp", "variables": 100, "windows": 1}),
    ("kkt", "bpqp", {"problem": "random-qp", "variables": 50, "windows": 8}),
    ("piqp", "bpqp", {"problem": "mpc", "windows": 8}),
]
# Short pairs and a wide target, so that many pairings stop on looking tight.
PAIR_SECONDS = 0.1
BUDGET_SECONDS = 3.0
PRECISION = 0.2
LOADS = {"light": (1, 0.12), "heavy": (2, 0.5)}  # the other processes, and the share of the time that each works
MEAN_CYCLE_SECONDS = 1.0


def hog(seed: int, share: float) -> None:
    rng = random.Random(seed)
    while True:
        time.sleep(rng.uniform(0, 2 * MEAN_CYCLE_SECONDS * (1 - share)))
        end = time.monotonic() + rng.uniform(0, 2 * MEAN_CYCLE_SECONDS * share)
        while time.monotonic() < end:
            pass


def pair_every_case() -> list[dict[str, float]]:
    from layerbench.harness.cell import Cell
    from layerbench.harness.paired.comparison import Arena, Entrant
    from layerbench.harness.paired.contest import Effort
    from layerbench.harness.plan.settings import RunSettings

    rows = []
    with closing(Arena(RunSettings(), PAIR_SECONDS)) as arena:
        for case, (first, second, settings) in enumerate(CASES):
            entrants = [Entrant(name, name) for name in (first, second)]
            cell = Cell.of(first, checked=1, **settings)
            pairing = arena.compare(entrants, cell, ["both"], 1, Effort(BUDGET_SECONDS, 3, PRECISION))
            counted = {name: pairing.columns[name] for name in ("pairs", "other_load")}
            rows.append({"case": case} | pairing.intervals["both"]._asdict() | counted)
    return rows


def runs(load: str, count: int) -> list[dict[str, object]]:
    context = multiprocessing.get_context("spawn")
    others, share = LOADS.get(load, (0, 0.0))
    hogs = [context.Process(target=hog, args=(seed, share), daemon=True) for seed in range(others)]
    for process in hogs:
        process.start()
    rows = []
    for _ in range(count):
        with ProcessPoolExecutor(1, context) as fresh:
            rows += [{"load": load} | row for row in fresh.submit(pair_every_case).result()]
    for process in hogs:
        process.kill()
    return rows


def coverage(table: pd.DataFrame) -> pd.DataFrame:
    quiet = table.loc[table["load"] == "quiet"]
    covers = []
    for index, row in table.iterrows():
        others = quiet.loc[(quiet["case"] == row["case"]) & (quiet.index != index), "ratio"]
        covers.append(row["low"] <= np.exp(np.log(others).mean()) <= row["high"])
    counted = table.assign(intervals=1, covers=covers, misleads=~np.array(covers) & ~table["is_busy"])
    return counted.groupby("load", sort=False)[["intervals", "covers", "is_busy", "misleads"]].sum()


if __name__ == "__main__":
    out, quiet_runs, busy_runs = sys.argv[1:]
    rows = runs("quiet", int(quiet_runs))
    for load in LOADS:
        rows += runs(load, int(busy_runs))
    table = pd.DataFrame(rows)
    table.to_csv(out, index=False, float_format="%.4g")
    print(coverage(table))
