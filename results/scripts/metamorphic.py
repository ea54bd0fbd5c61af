"""Counts the wrong verdicts on disguised QPs, and the cases that have no reference. Usage: COUNT"""

import sys

from layerbench.harness.conformance.metamorphic import wrong_verdicts
from layerbench.harness.oracle import OracleError

FIRST_SEED = 100_000  # the tests use the seeds from zero

if __name__ == "__main__":
    count, wrong, unjudged = int(sys.argv[1]), 0, 0
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        try:
            for fault in wrong_verdicts(seed):
                wrong += 1
                print(f"seed {seed}: {fault}")
        except OracleError as error:
            unjudged += 1
            print(f"seed {seed}: no reference: {error}")
    print(f"{count} cases: {wrong} wrong verdicts, {unjudged} without a reference")
