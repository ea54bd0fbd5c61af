"""Against problems solved by a separate implementation."""

import numpy as np
import pytest
import torch
from helpers import relative

from layerbench.harness.oracle import solve_reference
from layerbench.layers import make_layer
from layerbench.problems import ProblemSpec

INPUTS = ("forecast", "covariance", "holdings")
COSTS = ("risk_aversion", "turnover_penalty")


@pytest.fixture
def answers(shared):
    loaded = [dict(np.load(path)) for path in sorted((shared / "answers").glob("*.npz"))]
    assert loaded
    fields = ("risk_aversion", "turnover_penalty", "turnover", "smoothing")
    return [(ProblemSpec(*a["weights"].shape[::-1], *(a[name].item() for name in fields)), a) for a in loaded]


@pytest.mark.parametrize(
    "name, weight_error, gradient_error",
    [("mdfp", 1e-7, 1e-5), ("kkt", 1e-7, 1e-5), ("mdfp@torch", 1e-7, 1e-5), ("bpqp", 1e-5, 1e-3)],
)
def test_layers_match(answers, name, weight_error, gradient_error):
    for spec, answer in answers:
        inputs = [torch.tensor(answer[key], requires_grad=True) for key in INPUTS]
        weights = make_layer(name, spec)(*inputs)
        weights.backward(torch.tensor(answer["cotangent"]))
        assert np.abs(weights.detach().numpy() - answer["weights"]).max() < weight_error, spec
        for key, tensor in zip(INPUTS, inputs, strict=True):
            assert relative(tensor.grad.numpy(), answer[f"grad_{key}"]) < gradient_error, (spec, key)


def test_the_oracle_matches(answers):
    for spec, answer in answers:
        reference = solve_reference(spec, {key: answer[key][None] for key in INPUTS}, answer["cotangent"][None])
        assert np.abs(reference.weights[0] - answer["weights"]).max() < 1e-11
        for key in INPUTS:
            assert relative(reference.gradients[key][0], answer[f"grad_{key}"]) < 1e-9
