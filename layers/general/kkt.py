"""The general `kkt`. Kept solvers propose each answer; our kernels judge it, finish it and differentiate it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...problems.cones import KINDS
from ...problems.general import Residual
from ...problems.standard import Program
from ..base import SolveInfo
from ..errors import ConvergenceError
from ..qp_layer import QPLayer, Spec
from . import make_pool
from .clarabel_solver import Clarabel
from .gradients import attach
from .kernels.job import DIFFERENTIATE, NO_START, NOT_CONVEX, POLISH, SOLVE
from .piqp_solver import Piqp
from .plan import Plan
from .pool import Pool

_RESIDUAL_PER_TOL = 1e-4  # errors exceed the residual by the problem's condition, so the residual is held lower
_SINGLE_RESIDUAL = 1e-6  # rounding to float32 can leave dependent equations this inconsistent


class _Batch:
    """A program, and the arrays in which the kernels keep its answers."""

    def __init__(self, plan: Plan, program: Program, enough: float, shift: float) -> None:
        self.plan, self.program, self.size, width = plan, program, len(program.q), plan.job.n + plan.job.m
        self._parts = [part if part.stride(1) == 1 else part.contiguous() for part in program.parts]
        self.units, self.report = np.empty((self.size, width + 1)), np.empty((self.size, 2))
        self.solution = np.zeros((self.size, width))
        self._fields = {
            "parts": np.array([(part.data_ptr(), 8 * part.stride(0)) for part in self._parts], np.int64),
            "constants": np.array([enough, shift]),
            "units": self.units,
            "state": np.empty((self.size, width)),
            "solution": self.solution,
            "report": self.report,
        }

    def run(self, task: int, count: int, **fields: Any) -> None:
        self.plan.run(count, task=task, **self._fields, **fields)

    def polish(self, pool: Pool, tol: float, members: np.ndarray, stretch: float) -> list[str]:
        """Solve some members in their units times `stretch`, or as they are if that is 0. Returns what went wrong."""
        structure, n, equalities = self.program.structure, self.plan.job.n, self.plan.job.equalities
        units = self.units[members] * stretch if stretch else np.ones_like(self.units[members])
        x, rows, objective = np.split(units, [n, -1], axis=1)
        P, q, G, h, A, b = (part.detach().numpy()[members] for part in self.program.parts)
        scaled = (
            P * x[:, structure.P.rows] * (x / objective)[:, structure.P.columns],
            q * x / objective,
            G * x[:, structure.G.columns] / rows[:, equalities + structure.G.rows],
            h / rows[:, equalities:],
            A * x[:, structure.A.columns] / rows[:, structure.A.rows],
            b / rows[:, :equalities],
        )
        answers = pool.solve(tol, program := Program(structure, *map(torch.from_numpy, scaled)))
        primal = np.array([answer.x for answer in answers])
        dual = np.array([np.append(answer.y, answer.z) for answer in answers])
        slack = program.h - structure.G.times(program.G, torch.from_numpy(primal))
        start = np.hstack([primal * x, dual * objective / rows, np.zeros_like(b), slack.numpy() * rows[:, equalities:]])
        self.report[members, 1] += [answer.iterations for answer in answers]
        self.run(POLISH, len(members), chosen=members, given=np.ascontiguousarray(start))
        return [answer.fault for answer in answers]

    def gradients(self, cotangent: Tensor, wanted: Any) -> list[Tensor | None]:
        found = [
            part.new_empty(part.shape) if needed else None for part, needed in zip(self._parts, wanted, strict=True)
        ]
        given = np.zeros_like(self.solution)
        given[:, : cotangent.shape[1]] = cotangent.numpy()
        addresses = np.array([0 if gradient is None else gradient.data_ptr() for gradient in found], np.int64)
        self.run(DIFFERENTIATE, self.size, given=given, gradients=addresses)
        # Like any PyTorch operation, pass a non-finite cotangent on: loss scalers rely on it.
        if not np.isfinite(given.sum()):
            for gradient in found:
                if gradient is not None:
                    gradient[~cotangent.isfinite().all(1)] = torch.nan
        return found


def _without_rounding(program: Program, members: list[int]) -> Program | None:
    """Zero for each limit that is only rounding, as in 0 x <= -1e-17. None if these members have no such limit."""
    limits = torch.cat([program.h, program.b], 1).detach()
    sizes = limits[members].abs()
    typical = sizes.where(sizes > 0, torch.nan).nanmedian(1, keepdim=True).values if sizes.numel() else sizes
    if not (is_rounding := (sizes > 0) & (sizes < 1e-13 * typical)).any():
        return None
    limits[members] *= ~is_rounding
    h, b = limits.tensor_split([program.h.shape[1]], 1)
    return program._replace(h=h, b=b)


class KktLayer(QPLayer):
    """`solver` names the first solver to try. By default that depends on the problem's size, sparsity and cones."""

    sparse = True
    takes_cones = KINDS

    def __init__(self, spec: Spec, tol: float = 1e-6, solver: str | None = None) -> None:
        super().__init__(spec, tol)
        self._named = None if solver is None else make_pool(solver, self._outline)
        self._is_single = False

    def forward(self, *inputs: Any, **options: Any) -> Any:
        self._is_single = any(getattr(value, "dtype", None) == torch.float32 for value in inputs)
        return super().forward(*inputs, **options)

    def _attempts(self, has_cones: bool) -> Iterator[tuple[Pool, float, float]]:
        """A solver, its tolerance, and the stretch of the units. Each is tried on the members that are still left."""
        if "pools" not in self._compiled:
            # Its equilibration would be that of the first member, and the kernels' own comes before it anyway.
            quick = Pool(Clarabel, equilibrate_enable=False, iterative_refinement_enable=False, presolve_enable=False)
            self._compiled["pools"] = quick, Pool(Piqp, polishing=False)
        quick, piqp = self._compiled["pools"]
        if self._named is not None:
            yield self._named, self.tol, 1.0
        yield (quick, 1e-3, 1.0) if has_cones else (piqp, 1e-8, 1.0)
        for stretch in (1.0, 0.0):
            for fraction in (0.99, 0.8) if has_cones else (0.99,):
                yield (
                    Pool(Clarabel, keeps=False, max_step_fraction=fraction, iterative_refinement_enable=True),
                    1e-9,
                    stretch,
                )
            if not has_cones:
                yield Pool(Piqp, keeps=False, polishing=False), 1e-10, stretch
        for stretch in (1e6, 1e12, 1e20):  # the solution may lie at a bound that looked too far to matter
            yield Pool(Clarabel, keeps=False), 1e-9, stretch

    def _solve(self, program: Program) -> _Batch:
        structure, enough = (
            program.structure,
            max(_RESIDUAL_PER_TOL * self.tol, 1e-13, _SINGLE_RESIDUAL * self._is_single),
        )
        if self._compiled.get("structure") is not structure:
            self._compiled.update(structure=structure, plan=Plan(structure))
        batch = _Batch(self._compiled["plan"], program, enough, 1e-7 if self._is_single else 1e-10)
        starts = {} if self._named is None else {"first_start": NO_START, "second_start": NO_START}
        batch.run(SOLVE, batch.size, **starts)
        residuals, used = batch.report[:, 0], [] if starts else [batch.plan.first_solver]
        if residuals.min(initial=0.0) == NOT_CONVEX:
            raise ValueError(
                f"the problem at batch index {residuals.argmin()} is not convex: P has a negative eigenvalue"
            )
        faults: dict[int, list[str]] = {}
        for pool, tol, stretch in self._attempts(structure.cones > 0) if residuals.max(initial=0.0) > enough else ():
            members = np.flatnonzero(residuals > enough)
            for member, fault in zip(members.tolist(), batch.polish(pool, tol, members, stretch), strict=True):
                faults.setdefault(member, []).append(fault)
            used.append(pool.name)
            if residuals.max() <= (enough if stretch else self.tol):
                break
        failed = np.flatnonzero(residuals > max(self.tol, enough)).tolist() if faults else []
        if failed and (cleaned := _without_rounding(program, failed)) is not None:
            return self._solve(cleaned)
        for member in failed:
            said = list(filter(None, faults[member]))
            cause = f"has not converged: its scaled KKT residual is {residuals[member]:.2g}, above tol={self.tol:g}"
            raise ConvergenceError(
                f"the problem at batch index {member} {f'is {max(said, key=said.count)}' if said else cause}"
            )
        if self.checks_answers:
            report = torch.from_numpy(batch.report)
            self.info = SolveInfo("+".join(dict.fromkeys(used)), report[:, 1].long(), report[:, 0], report[:, 0] >= 0)
        return batch

    def solve_program(self, program: Program) -> Tensor:
        batch = self._solve(program)
        return attach(torch.from_numpy(batch.solution[:, : program.q.shape[1]]), batch.gradients, *program.parts)

    def _solve_with_multipliers(self, program: Program) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        batch = self._solve(program)
        return attach(torch.from_numpy(batch.solution), batch.gradients, *program.parts).tensor_split(
            [program.q.shape[1]], 1
        )

    def _report(self, residual: Residual) -> None:
        """`_solve` has reported the residual that it judged by."""
