"""Runs a one-instance solver over a batch, on several threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from ...problems.standard import ArrayProgram, Instance, Structure
from ..interface.backend import Backend
from ..interface.errors import SolveStatus, require_cones
from ..runtime import threads

Result = TypeVar("Result")
ENTRIES_FOR_SCIPY_THREADS = 20_000  # on a smaller problem, SciPy's sparse algebra mostly holds Python's lock


class Answer(NamedTuple):
    x: np.ndarray
    y: np.ndarray  # the multipliers of Ax = b
    z: np.ndarray  # of Gx <= h
    iterations: int
    solved: bool
    status: SolveStatus | None = None  # if it has no solution; the vectors are then the solver's certificate of that


def stacked(answers: Sequence[Answer], field: str) -> np.ndarray:
    return np.stack([getattr(answer, field) for answer in answers])


class ProgramSolver:
    """Solves instances of one structure in turn. It may keep its symbolic set-up, but each solve starts cold."""

    backend: ClassVar[Backend]
    takes_cones: ClassVar[tuple[str, ...]] = ()
    releases_lock: ClassVar[bool] = True  # Python's, while it solves

    def __init__(self, structure: Structure, tol: float) -> None:
        self.structure = structure
        self.tol = tol

    def set_up(self, first: Instance) -> None:
        """A solver that is kept is told the batch's first instance, whichever it is to solve."""

    def solve(self, instance: Instance) -> Answer:
        raise NotImplementedError


def is_large(structure: Structure, entries: int = 1000) -> bool:
    return len(structure.P) + len(structure.constraints) > entries


def in_parallel(function: Callable[[int], Result], count: int, worthwhile: bool = True) -> list[Result]:
    """[function(0), ..., function(count - 1)]. Threads that mostly wait for Python's lock are not `worthwhile`."""
    workers = min(threads.count(), count) if worthwhile else 1
    if workers == 1:
        return [function(index) for index in range(count)]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, range(count)))


class Pool:
    """Keeps the idle solvers of the last structure, so that later instances reuse their set-up."""

    def __init__(self, solver: type[ProgramSolver], keeps: bool = True, **settings: Any) -> None:
        self.solver = solver
        self.name = solver.backend.module
        self.keeps = keeps
        self.settings = settings
        self._idle: dict[tuple[Structure, float], list[ProgramSolver]] = {}

    def solve(self, tol: float, program: ArrayProgram) -> list[Answer]:
        require_cones(program.structure.kinds, self.solver.takes_cones, who=self.name)
        key = (program.structure, tol)
        instances = program.instances()
        idle = self._idle.get(key, [])
        self._idle = {key: idle}

        def solve_one(index: int) -> Answer:
            try:
                solver = idle.pop()
            except IndexError:
                solver = self.solver(*key, **self.settings)
                if self.keeps:
                    solver.set_up(instances[0])
            answer = solver.solve(instances[index])
            if self.keeps:
                idle.append(solver)
            return answer

        is_slow = is_large(program.structure) or program.structure.cones > 2
        return in_parallel(solve_one, len(instances), self.solver.releases_lock and is_slow)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_idle": {}}
