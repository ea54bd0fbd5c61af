"""A layer that any release saved still opens, and one that is saved now holds only the arguments that built it."""

import copy
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from save_layers import ball

from layerbench.layers import LayerUnavailableError, make_layer
from layerbench.problems import CvxpyProblem, ProblemSpec

FILES = sorted(Path(__file__).parent.glob("*/layers.pickle"))
SAVED = [
    pytest.param(*case, id=f"{file.parent.name}-{case[0]}")
    for file in FILES
    for case in pickle.loads(file.read_bytes())
]
# The gradients of the other layers are inexact, and move with their libraries' releases.
EXACT = ("mdfp", "kkt", "mdfp-paper", "bpqp", "active_set:ActiveSet")


@pytest.mark.parametrize("name, content, inputs, answer, gradient", SAVED)
def test_a_saved_layer_gives_the_same_answer_and_gradient(name, content, inputs, answer, gradient):
    try:
        layer = pickle.loads(content)
    except LayerUnavailableError as error:
        assert "cannot import" in str(error)
        pytest.skip(str(error))
    tolerance = 1e-5 if name.partition("@")[0] in EXACT else 1e-3
    for twin in (layer, copy.deepcopy(layer)):
        leaf = inputs[0].clone().requires_grad_()
        found = twin(leaf, *inputs[1:])[0]
        torch.testing.assert_close(found, answer, atol=tolerance, rtol=tolerance)
        (slopes,) = torch.autograd.grad(found.square().sum(), leaf)
        assert (slopes - gradient).norm() <= 100 * tolerance * gradient.norm() + tolerance


def test_the_first_releases_layer_opens_in_a_process_that_has_imported_nothing():
    program = "import pickle, sys; print(pickle.loads(pickle.load(open(sys.argv[1], 'rb'))[0][1]).solver_name)"
    file = Path(__file__).parent / "16851fe" / "layers.pickle"
    assert subprocess.check_output([sys.executable, "-c", program, file], text=True) == "structured\n"


def modules_in(content):
    words = [word for _, word, _ in pickletools.genops(content) if isinstance(word, str)]
    return {word.removeprefix("layerbench.") for word in words if word.startswith("layerbench.")}


@pytest.mark.parametrize("name", ["mdfp", "kkt@piqp", "bpqp+defaults", "cvxpylayers"])
def test_a_layer_is_saved_as_its_arguments_and_what_was_set_on_it(name):
    layer = make_layer(name, ProblemSpec(3, 2, risk_aversion=0.05, turnover="quadratic", budget=1000.0)).eval()
    inputs = torch.zeros(2, 3), torch.eye(3), torch.ones(3)
    weights = layer(*inputs)
    layer.label = "mine"
    content = pickle.dumps(layer)
    assert modules_in(content) == {"layers.registry", "problems.portfolio.spec"}
    twin = pickle.loads(content)
    assert (twin.label, twin.training, twin.tol) == ("mine", False, layer.tol) and torch.equal(twin(*inputs), weights)


def test_a_layers_options_and_a_later_tolerance_are_saved():
    layer = make_layer("kkt", CvxpyProblem(*ball(), dtype="float64"), on_failure="skip", smoothing=0.1)
    layer.tol = 1e-9
    inputs = torch.ones(2, 3), torch.tensor([0.5, -1.0])
    twin = pickle.loads(pickle.dumps(layer))
    with pytest.warns(RuntimeWarning, match="infeasible"):
        torch.testing.assert_close(twin(*inputs), layer(*inputs), atol=1e-12, rtol=0)
    assert twin.tol == 1e-9 and {name for name in modules_in(pickle.dumps(twin)) if "layers" in name} == {
        "layers.registry"
    }
