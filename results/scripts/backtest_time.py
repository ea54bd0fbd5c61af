"""The time of the 2019 to 2024 RLinear IPMO backtest, in turns with another revision. Usage: REVISION PRICES"""

import os
import subprocess
import sys

from layerbench.harness.paired import revisions

PROGRAM = """
import sys, time
from layerbench.ipmo import BacktestConfig, run_backtest
from layerbench.problems import load_returns
returns = load_returns(sys.argv[1])
run_backtest(returns, BacktestConfig(start="2019-01-01", end="2019-01-10", epochs=2))
start = time.perf_counter()
run_backtest(returns, BacktestConfig(start="2019-01-01", end="2024-12-31"))
print(time.perf_counter() - start)
"""


def seconds(revision: str) -> float:
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(revisions.import_path(revision) or sys.path)}
    return float(subprocess.check_output([sys.executable, "-c", PROGRAM, sys.argv[2]], env=variables))


if __name__ == "__main__":
    for _ in range(3):
        old, new = seconds(sys.argv[1]), seconds(revisions.WORKING_TREE)
        print(f"{sys.argv[1]}: {old:.1f} s, now: {new:.1f} s, ratio {new / old:.2f}", flush=True)
