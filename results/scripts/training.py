"""Trains through hard models in both types, and counts what `kkt` refuses, hands to Clarabel, or gets wrong.

Usage: [FILE]. The file may hold more MODELS, each a function of a batch size and a generator of random numbers. It
returns CvxpyLayer's three arguments and a batch of inputs. A parameter whose name starts with "_" is not trained.
"""

import runpy
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from layerbench.harness.measure.accuracy import measure_errors
from layerbench.harness.oracle import OracleError, family_reference
from layerbench.layers import make_layer
from layerbench.layers.core import handover
from layerbench.layers.core.plan import Plan
from layerbench.problems import CvxpyProblem
from layerbench.problems.parametric.sampled import as_family

STEPS = 100
MEMBERS = 32
RATE = 0.05
STEPS_PER_ORACLE = 10  # where there is no closed form; it judges the member that took the most steps
MOST_ERRORS = (1e-4, 1e-3)  # of an answer and of a gradient
HARD = runpy.run_path(str(Path(__file__).parents[2] / "tests/hard_models.py"))


class Task(NamedTuple):
    name: str
    problem: CvxpyProblem
    parameters: Sequence[Any]
    inputs: Sequence[np.ndarray]
    exact: Callable[[Tensor], Tensor] | None


def tasks(files: Sequence[str]) -> Iterator[Task]:
    rng = np.random.default_rng(1)
    for name, build in HARD["MODELS"].items():
        model = build()
        yield Task(name, model.as_problem(), [model.parameter], [model.draw(rng, MEMBERS)], model.exact)
    for file in files:
        for name, build in runpy.run_path(file)["MODELS"].items():
            problem, parameters, variables, inputs = build(MEMBERS, rng)
            yield Task(
                name, CvxpyProblem(problem, parameters, variables, gp=not problem.is_dcp()), parameters, inputs, None
            )


def moved(parameter: Any, start: Tensor, change: Tensor) -> Tensor:
    if parameter.name().startswith("_"):
        return start + 0 * change
    return start * change.exp() if parameter.is_nonneg() else start + start.abs().mean() * change


def is_wrong_by_oracle(task: Task, layer: Any, values: Sequence[Tensor], member: int) -> bool:
    family = as_family(task.problem)
    inputs = {name: value[[member]].detach().double() for name, value in zip(family.feeds, values, strict=True)}
    reference = family_reference(
        family, {name: value.numpy() for name, value in inputs.items()}, family.draw_cotangent(1), True
    )
    leaves = [value.requires_grad_() for value in inputs.values()]
    found = family.call_layer(layer, inputs)
    gradients = torch.autograd.grad(found, leaves, torch.from_numpy(reference.cotangent), allow_unused=True)
    errors = measure_errors(reference, found, dict(zip(inputs, gradients, strict=True)))
    return errors["weight_error"] > MOST_ERRORS[0] or errors["gradient_error"] > MOST_ERRORS[1]


def members_given(spy: mock.Mock, argument: int) -> int:
    return len({member for call in spy.call_args_list for member in call.args[argument].tolist()})


def train(task: Task, dtype: torch.dtype) -> Counter[str]:
    """Each member is drawn towards its neighbour's first answer."""
    counts: Counter[str] = Counter()
    layer: Any = make_layer("kkt", task.problem, on_failure="skip")
    starts = [torch.tensor(value, dtype=dtype) for value in task.inputs]
    changes = [torch.zeros_like(start, requires_grad=True) for start in starts]
    target = layer(*starts)[0].roll(1, 0)
    optimiser = torch.optim.Adam(changes, RATE)
    for step in range(STEPS):
        values = list(map(moved, task.parameters, starts, changes))
        values[0].retain_grad()
        with (
            mock.patch.object(handover, "hand_over", wraps=handover.hand_over) as fallback,
            mock.patch.object(Plan, "run_pivoted", autospec=True, side_effect=Plan.run_pivoted) as pivoted,
        ):
            found = layer(*values)[0]
            cotangent = (found.detach() - target) / target.square().mean()
            optimiser.zero_grad()
            found.backward(cotangent)
        unsolvable = sum(status in ("infeasible", "unbounded") for status in layer.info.status)
        is_solved = layer.backward_info.converged
        counts.update(solvable=MEMBERS - unsolvable, refused=int((~is_solved).sum()) - unsolvable)
        counts.update(fallback=members_given(fallback, 1) - unsolvable, pivoted=members_given(pivoted, 2))
        if task.exact is not None:
            in_answer, in_gradient = HARD["errors"](task.exact, values[0], found, cotangent, values[0].grad)
            is_wrong = is_solved & ((in_answer > MOST_ERRORS[0]) | (in_gradient > MOST_ERRORS[1]))
            counts.update(judged=int(is_solved.sum()), wrong=int(is_wrong.sum()))
        elif step % STEPS_PER_ORACLE == STEPS_PER_ORACLE - 1:
            hardest = int((layer.info.iterations * is_solved).argmax())
            try:
                counts.update(wrong=int(is_wrong_by_oracle(task, layer, values, hardest)), judged=1)
            except OracleError:
                counts.update(no_reference=1)
        optimiser.step()
    return counts


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    total: Counter[str] = Counter()
    for task in tasks(sys.argv[1:]):
        counts = train(task, torch.float32) + train(task, torch.float64)
        total += counts
        print(f"{task.name}: {dict(counts)}", flush=True)
    print(f"all: {dict(total)}")
