"""Prints the seconds that a switch adds once to a script: for loading layerbench and a layer, and their first use.

It is run as a module, in a new Python. Its arguments are a problem file and the layer's name.
"""

import importlib
import sys
import time
from pathlib import Path


def _seconds_to_start(file: Path, name: str) -> float:
    import torch

    importlib.import_module("cvxpy")  # the script has both already
    start = time.perf_counter()
    from ...layers import make_layer
    from ...problems.parametric.files import read_problem

    sample = read_problem(file)
    layer = make_layer(name, sample)
    ends = []
    for _ in range(2):
        outputs = layer(*(torch.tensor(value, requires_grad=True) for value in sample.calls[0]))
        sample.flattened(outputs).sum().backward()
        ends.append(time.perf_counter())
    first, second = ends
    return (first - start) - (second - first)


if __name__ == "__main__":
    print(_seconds_to_start(Path(sys.argv[1]), sys.argv[2]))
