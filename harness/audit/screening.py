"""Looks over every logged call, so that a rare fault does not depend on which are judged.

It only finds suspects. A verdict comes from the oracle, or from a certificate that there is no solution.
"""

import random
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from ...layers import make_layer
from ...layers.interface.errors import SolveStatus
from ...problems.parametric.sampled import Sampled
from ..oracle.reference import norms
from .calls import LoadedCall, Problems
from .recording import LoggedCall, WatchedLayer

_SECONDS_TO_CHECK = 8.0
_SECONDS_TO_SOLVE = 10.0
_BROKEN = 1e-3  # of a constraint's terms, or of one
_GRADIENT_FLOOR = 1e-3  # of the cotangent
SUSPECTS = 6  # of each kind
NO_SOLUTION = (SolveStatus.INFEASIBLE, SolveStatus.UNBOUNDED)


class Place(NamedTuple):
    call: LoggedCall
    member: int


@dataclass
class Screening:
    checked: int = 0  # calls whose answers were put into the linear constraints
    solved: int = 0  # calls that were solved again
    breaches: dict[Place, float] = field(default_factory=dict)
    statuses: dict[Place, SolveStatus] = field(default_factory=dict)
    """Of the members for which the layer returned numbers, and which `kkt` does not solve."""
    distances: dict[Place, float] = field(default_factory=dict)
    """From `kkt`'s answer, for the farthest members of each call."""
    gradient_distances: dict[Place, float] = field(default_factory=dict)
    members: int = 0  # that were solved again
    members_with_gradients: int = 0
    failed: list[LoggedCall] = field(default_factory=list)
    """The calls that raised, or that returned NaN or Inf."""

    def suspects(self, count: int) -> list[Place]:
        """So many of each kind. The worst of every kind come first."""
        kinds = (self.breaches, self.distances, self.gradient_distances)
        worst = [sorted(sizes, key=sizes.__getitem__, reverse=True) for sizes in kinds]
        solvable = [[place for place in places if self.statuses.get(place) not in NO_SOLUTION] for places in worst]
        return list(dict.fromkeys(places[rank] for rank in range(count) for places in solvable if rank < len(places)))


class SolvedAgain(NamedTuple):
    outputs: np.ndarray
    statuses: tuple[SolveStatus, ...]
    gradients: dict[str, np.ndarray]  # from the script's cotangent, to the inputs that the members do not share


class Solver:
    """Solves calls again with `kkt`, which has a certificate for each status but one."""

    def __init__(self) -> None:
        self._layers: dict[Sampled, Any] = {}

    def __call__(self, call: LoadedCall, members: np.ndarray) -> SolvedAgain:
        """Raises a ValueError if one of them is not convex."""
        problem = call.problem
        if problem not in self._layers:
            self._layers[problem] = make_layer("kkt", problem, on_failure="skip")
        layer = self._layers[problem]
        inputs = dict(zip(call.inputs, map(torch.from_numpy, call.part(members)), strict=True))
        leaves = {name: inputs[name].requires_grad_() for name in call.gradients if name not in call.shared}
        with warnings.catch_warnings(action="ignore"):
            outputs = problem.flattened(layer(*inputs.values()))
            if outputs.requires_grad:
                outputs.backward(torch.from_numpy(call.cotangent[members]).to(outputs))
        gradients = {name: leaf.grad.numpy() for name, leaf in leaves.items() if leaf.grad is not None}
        return SolvedAgain(outputs.detach().numpy(), layer.info.status, gradients)


def _breaches(call: LoadedCall) -> np.ndarray:
    """For each member, the worst among the linear constraints on the outputs alone."""
    form = call.problem.form
    sources, factors, _, exponentiated = form.outputs
    rows = form.structure.constraints
    equalities = form.structure.A.shape[0]
    is_usable = (sources < rows.shape[1]) & (factors == 1) & ~exponentiated
    x = torch.zeros(call.members, rows.shape[1], dtype=torch.float64)
    x[:, sources[is_usable]] = torch.from_numpy(call.outputs[:, is_usable])
    is_checked = np.arange(rows.shape[0]) < equalities + form.structure.linear_rows
    is_checked[rows.rows[~np.isin(rows.columns, sources[is_usable])]] = False

    program = form.program([torch.from_numpy(value).double() for value in call.inputs.values()], call.members)
    values = torch.cat([program.A, program.G], 1)
    excess = rows.times(values, x) - torch.cat([program.b, program.h], 1)
    excess[:, :equalities].abs_()
    sizes = rows.times(values.abs(), x.abs()).clamp(min=1)
    return np.nan_to_num((excess / sizes).numpy()[:, is_checked]).max(1, initial=0.0)


def _has_failed(call: LoggedCall) -> bool:
    return bool(call.error) or not all(np.isfinite(output.load()).all() for output in call.outputs)


def _check(call: LoadedCall, found: Screening) -> None:
    breaches = _breaches(call)
    for member in np.flatnonzero(breaches > _BROKEN).tolist():
        found.breaches[Place(call.logged, member)] = float(breaches[member])
    for gradient in call.gradients.values():
        for member in np.flatnonzero(~np.isfinite(gradient).reshape(len(gradient), -1).all(1))[:1].tolist():
            found.gradient_distances[Place(call.logged, member)] = np.inf
    found.checked += 1


def _gradient_distances(call: LoadedCall, members: np.ndarray, again: SolvedAgain) -> np.ndarray:
    distances = np.zeros(len(members))
    floors = _GRADIENT_FLOOR * norms(call.cotangent[members]) + 1e-300
    for name, gradient in again.gradients.items():
        own = call.gradients[name][members]
        true = gradient.reshape(own.shape).astype(float)
        distances = np.fmax(distances, norms(own - true) / np.maximum(norms(true), floors))
    return distances


def _note_farthest(places: list[Place], distances: np.ndarray, noted: dict[Place, float]) -> None:
    for index in np.argsort(-distances)[:SUSPECTS]:
        if distances[index] > 0:
            noted.setdefault(places[index], float(distances[index]))


@np.errstate(all="ignore")
def _solve_again(call: LoadedCall, solve: Solver, found: Screening) -> None:
    members = np.flatnonzero(call.has_finite_inputs & np.isfinite(call.outputs).all(1))
    if not len(members):
        return
    again = solve(call, members)
    places = [Place(call.logged, member) for member in members.tolist()]
    is_solved = np.array(again.statuses) == SolveStatus.SOLVED
    found.statuses.update((places[index], again.statuses[index]) for index in np.flatnonzero(~is_solved))
    distances = np.abs(again.outputs - call.outputs[members]).max(1) / (np.abs(again.outputs).max() or 1.0)
    _note_farthest(places, np.where(is_solved, distances, 0), found.distances)
    _note_farthest(places, np.where(is_solved, _gradient_distances(call, members, again), 0), found.gradient_distances)
    found.solved += 1
    found.members += len(members)
    found.members_with_gradients += len(members) if call.gradients else 0


def screen(layer: WatchedLayer, problems: Problems, solve: Solver) -> Screening:
    """In a random order, since the time may not reach for all. Calls that break a constraint are solved first."""
    found = Screening(failed=[call for call in layer.calls if _has_failed(call)])
    returned = [call for call in layer.calls if not call.error]
    random.Random(0).shuffle(returned)
    end = time.monotonic() + _SECONDS_TO_CHECK
    for call in returned:
        _check(problems.load(call), found)
        if time.monotonic() > end:
            break

    broken = {place.call for place in found.breaches}
    end = None
    for call in sorted(returned, key=lambda call: call not in broken):
        with suppress(ValueError):  # the oracle will say that it is not convex
            _solve_again(problems.load(call), solve, found)
        end = end or time.monotonic() + _SECONDS_TO_SOLVE  # the first may have had to compile
        if time.monotonic() > end:
            break
    return found
