"""The general method on arrays, and what its state saves the PyTorch layer."""

import subprocess
import sys
from unittest import mock

import pytest
import torch

from layerbench.layers import make_layer
from layerbench.layers.core.method import Method
from layerbench.layers.runtime import threads
from layerbench.problems.conic import Socp
from layerbench.problems.qp import RandomQP

WITHOUT_PYTORCH = """
import sys
sys.modules["torch"] = None
import numpy as np
from layerbench.layers.core.method import Method, Request
from layerbench.layers.core.state import adjoint
from layerbench.problems.standard import ArrayProgram, Pattern, Structure

# The nearest point with 0 <= x_0 <= top. The second member has none, which takes the fallback to prove.
G, entries = Pattern.of(np.array([[-1.0, 0], [1, 0]]))
structure = Structure(Pattern.of(np.eye(2))[0], G, Pattern.full(0, 2))
points, limits, none = np.array([[3.0, -2], [3, -2]]), np.array([[0.0, 1], [0, -1]]), np.zeros((2, 0))
program = ArrayProgram(structure, np.ones((2, 2)), -points, np.tile(entries, (2, 1)), limits, none, none)
for smoothing in (0.0, 1e-7):
    state = Method(structure, smoothing).solve(program, Request(1e-6, np.arange(2)))
    assert state.outcome.failures == {1: "infeasible"} and "clarabel" in state.outcome.outside_solvers
    np.testing.assert_allclose(state.solution(True), [[1, -2, 0, 2], [np.nan] * 4], atol=1e-5)
    _, q, _, h, _, _ = adjoint(state, np.array([[5.0, 7], [1, 1]]), [True] * 6).gradients
    np.testing.assert_allclose(np.hstack([q, h]), [[0, -7, 0, 5], [0] * 4], atol=1e-5)
"""


def test_the_core_solves_smooths_falls_back_and_differentiates_without_pytorch():
    finished = subprocess.run([sys.executable, "-c", WITHOUT_PYTORCH], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
@pytest.mark.parametrize("family", [RandomQP(4), Socp(3, 2)], ids=["qp", "socp"])
@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
def test_a_jacobian_solves_its_batch_once(transform, family, smoothing):
    layer = make_layer("kkt", family, smoothing=smoothing)
    inputs = tuple(map(torch.from_numpy, family.batch(3).values()))

    def outputs(*values):
        return family.call_layer(layer, dict(zip(family.feeds, values, strict=True)))

    with mock.patch.object(Method, "solve", autospec=True, side_effect=Method.solve) as solve:
        found = transform(outputs, tuple(range(len(inputs))))(*inputs)
    assert [len(call.args[1].q) for call in solve.call_args_list] == [3]
    torch.testing.assert_close(found, torch.autograd.functional.jacobian(outputs, inputs), atol=1e-7, rtol=1e-6)


def test_a_layer_takes_pytorchs_number_of_threads():
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(before + 1)
        assert threads.count() == before + 1
    finally:
        torch.set_num_threads(before)
