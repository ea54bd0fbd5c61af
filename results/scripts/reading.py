"""Time and memory to read a made-up table in CRSP's layout, beside pandas. Usage: ASSETS DAYS FILE"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

READERS = {
    "read_csv": "pd.read_csv(path)",
    "read_csv and pivot": "pd.read_csv(path, parse_dates=['date']).pivot(index='date', columns='PERMNO', values='RET')",
    "load_returns": "load_returns(path)",
}
PROGRAM = """
import sys, time
import pandas as pd
from layerbench.harness.environment import peak_rss_mb
from layerbench.problems import load_returns
path, before, start = sys.argv[1], peak_rss_mb(), time.perf_counter()
shape = {reader}.shape
print(f"{name}: {{shape}}, {{time.perf_counter() - start:.2f}} s, {{peak_rss_mb() - before:.0f}} MB over the imports")
"""

if __name__ == "__main__":
    assets, days, path = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
    dates, rng = pd.bdate_range("2009-01-02", periods=days).strftime("%Y-%m-%d"), np.random.default_rng(0)
    series = [
        [f"{date},{value:.6f}\n" for date, value in zip(dates, row, strict=True)]
        for row in rng.normal(0, 0.02, (50, days))
    ]
    with path.open("x") as file:
        file.write("PERMNO,date,RET\n")
        for asset in range(assets):
            file.write(f"{10_000 + asset},".join(["", *series[asset % 50]]))
    print(f"{assets * days:,} rows, {path.stat().st_size / 1e6:.0f} MB", flush=True)
    for name, reader in [*READERS.items()] * 3 if assets * days < 10**7 else [*READERS.items()][-1:]:
        subprocess.run([sys.executable, "-c", PROGRAM.format(name=name, reader=reader), path], check=True)
