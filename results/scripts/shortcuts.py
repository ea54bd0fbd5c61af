"""Times a warm start, smoothing and KktSolver against the plain `kkt`, in turns. Each figure is a ratio of medians."""

import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from layerbench.harness.cell import Cell
from layerbench.layers import ConvergenceError, KktSolver, make_layer
from layerbench.problems.family import Family

FAMILIES = ("mpc", "denoise", "dispatch", "matching", "logistic", "robust-fit", "risk-cap", "max-cut", "transport")
WITHOUT_CONES = FAMILIES[:4]
BATCHES = (1, 16)
MOVES = (1e-3, 1e-2, 1e-1, 0.5)
SECONDS = 0.25
LEAST_TURNS = 7


def over_the_first(*calls: Callable[[], object]) -> list[float]:
    times: list[list[float]] = [[] for _ in calls]
    for call in calls:
        call()
    end = time.perf_counter() + SECONDS
    while len(times[0]) < LEAST_TURNS or time.perf_counter() < end:
        for call, own in zip(calls, times, strict=True):
            start = time.perf_counter()
            call()
            own.append(time.perf_counter() - start)
    first, *others = map(statistics.median, times)
    return [other / first for other in others]


def cases(names: tuple[str, ...], members: int) -> Iterator[tuple[Family, dict[str, Tensor]]]:
    for name in names:
        family = Cell.of("kkt", name).family
        yield family, {name: torch.from_numpy(value) for name, value in family.batch(members).items()}


def both_passes(family: Family, layer: torch.nn.Module, inputs: Mapping[str, Tensor]) -> None:
    leaves = {name: value.detach().requires_grad_() for name, value in inputs.items()}
    family.call_layer(layer, leaves).sin().sum().backward()


def warm_gains(members: int, move: float) -> Iterator[float]:
    for family, inputs in cases(FAMILIES, members):
        layer = make_layer("kkt", family.layer_spec)
        family.call_layer(layer, inputs)
        state = layer.info.state
        predicted = inputs[family.predicted]
        moved = inputs | {family.predicted: predicted * (1 + move * (2 * torch.rand_like(predicted) - 1))}
        cold = partial(family.call_layer, layer, moved)
        try:
            yield from over_the_first(partial(cold, warm_start=state), cold)
        except ConvergenceError:  # so long a move has left it with no solution
            continue


def smoothing_costs(members: int) -> Iterator[float]:
    for family, inputs in cases(WITHOUT_CONES, members):
        layers = [make_layer("kkt", family.layer_spec, smoothing=weight) for weight in (0.0, 1e-1, 1e-3)]
        yield from over_the_first(*(partial(both_passes, family, layer, inputs) for layer in layers))


def solver_costs(members: int) -> Iterator[list[float]]:
    """Of `kkt` and of CvxpyLayer's default solver, over that of KktSolver."""
    for family, inputs in cases(FAMILIES[1:], members):
        stated = family.make_problem().load_statement().arguments
        layers = [CvxpyLayer(*stated, solver=KktSolver()), make_layer("kkt", family.layer_spec), CvxpyLayer(*stated)]
        yield over_the_first(*(partial(both_passes, family, layer, inputs) for layer in layers))


def summary(ratios: list[float]) -> str:
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}, {len(ratios)} cases)"


if __name__ == "__main__":
    torch.manual_seed(0)
    for members in BATCHES:
        print(f"batch {members}")
        for move in MOVES:
            print(f"  cold over warm, after a move of {move:.1%}: {summary(list(warm_gains(members, move)))}")
        print(f"  smoothed over plain: {summary(list(smoothing_costs(members)))}")
        of_kkt, of_default = map(list, zip(*solver_costs(members), strict=True))
        print(f"  kkt over KktSolver: {summary(of_kkt)}; the default over KktSolver: {summary(of_default)}", flush=True)
