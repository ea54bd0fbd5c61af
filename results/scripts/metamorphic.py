"""Counts the wrong verdicts on disguised problems, and the cases that have no reference. Usage: COUNT"""

import sys
from collections.abc import Callable, Iterable

from layerbench.harness.conformance import metamorphic, metamorphic_cones, metamorphic_rounding
from layerbench.harness.oracle import OracleError

FIRST_SEED = 100_000  # the tests use the seeds from zero


def count_faults(kind: str, wrong_verdicts: Callable[[int], Iterable[str]], count: int) -> None:
    wrong = 0
    unjudged = 0
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        try:
            for fault in wrong_verdicts(seed):
                wrong += 1
                print(f"seed {seed}: {fault}")
        except OracleError as error:
            unjudged += 1
            print(f"seed {seed}: no reference: {error}")
    print(f"{count} {kind}: {wrong} wrong verdicts, {unjudged} without a reference")


if __name__ == "__main__":
    count_faults("QPs", metamorphic.wrong_verdicts, int(sys.argv[1]))
    count_faults("cone programs", metamorphic_cones.wrong_verdicts, int(sys.argv[1]))
    count_faults("problems with rounding", metamorphic_rounding.wrong_verdicts, int(sys.argv[1]))
