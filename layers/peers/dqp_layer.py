"""dQP (Magoon et al., 2025): any QP solver forward, then the KKT system reduced to the active set."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...problems.specs import Spec
from ...problems.standard import Pattern, Program
from ..interface.backend import Backend
from ..interface.tolerances import interior_point_tolerances
from ..outside.pool import ENTRIES_FOR_SCIPY_THREADS, is_large
from .peer import Peer

_JOBLIB = Backend("joblib", '".[dqp]"')


def _matrices(pattern: Pattern, values: Tensor) -> list[Tensor] | Tensor:
    """Sparse CSC tensors: a list, or for one member the tensor itself."""
    positions = torch.stack(pattern.positions(values))

    def matrix(row: Tensor) -> Tensor:
        return torch.sparse_coo_tensor(
            positions, row, pattern.shape, is_coalesced=True, check_invariants=False
        ).to_sparse_csc()

    shared = values.stride(0) == 0 and not values.requires_grad
    found = [matrix(values[0])] * len(values) if shared else [matrix(row) for row in values.unbind()]
    return found if len(found) > 1 else found[0]


def _then_by_rows(layer: nn.Module, form_system: Callable[[], object]) -> object:
    """For a lone instance dQP lists a matrix's gradient in the order of its storage, but returns it by rows."""
    solution = form_system()  # which needs the matrices by columns
    for name in ("Q_np", "G_np", "A_np"):
        matrix = getattr(layer, name)
        if matrix is not None:
            setattr(layer, name, matrix.tocsr())
    return solution


class DqpLayer(Peer):
    """dQP in its sparse mode. `solver` is any sparse solver that qpsolvers knows."""

    backend = Backend("dqp.dQP", '".[dqp]"')
    sparse = True

    def __init__(
        self, spec: Spec, tol: float = 1e-6, solver: str = "osqp", defaults: bool = False, objective_scale: float = 1.0
    ) -> None:
        super().__init__(spec, tol, defaults, objective_scale)
        self.solver = solver

    def _settings(self, threads: int) -> dict[str, Any]:
        tuned = self.tuned(
            qp_solver=self.solver,
            eps_abs=self.tol,
            eps_active=self.tol,
            omp_parallel=threads > 1,
            n_cpu=threads,
        )
        settings = self.library.build_settings(solve_type="sparse", **tuned)
        extra = {
            "osqp": {"polishing": True, "max_iter": 50_000},  # exact zeros, which its test for active rows needs
            "piqp": {
                "eps_duality_gap_abs": interior_point_tolerances(self.tol)["tol_gap_abs"],
                "eps_duality_gap_rel": 1e-14,
            },
        }
        settings["qp_solver_keywords"] |= self.tuned(**extra.get(self.solver, {}))
        return settings

    def solve_program(self, program: Program) -> Tensor:
        structure = program.structure
        members = len(program.q)
        rows = structure.G
        G = program.G
        h = program.h
        if h.shape[1] == 0:  # dQP needs an inequality
            rows = Pattern(np.zeros(1, int), np.zeros(1, int), (1, structure.variables))
            G = h.new_zeros(members, 1)
            h = h.new_ones(members, 1)
        # dQP asks joblib for processes, but no solver's result can be pickled; threads work.
        with warnings.catch_warnings(), _JOBLIB.load().parallel_config(backend="threading"):
            warnings.filterwarnings("ignore", "Sparse CS[CR] tensor support is in beta")
            equalities = (_matrices(structure.A, program.A), program.b) if program.b.shape[1] else ()
            threads = min(torch.get_num_threads(), members) if is_large(structure, ENTRIES_FOR_SCIPY_THREADS) else 1
            layer = self.library.dQP_layer(self._settings(threads))
            if members == 1:
                layer.get_x_mu_nu_star = partial(_then_by_rows, layer, layer.get_x_mu_nu_star)
            x, *_ = layer(_matrices(structure.P, program.P), program.q, _matrices(rows, G), h, *equalities)
        return x.reshape(program.q.shape)

    def describe_solve(self) -> tuple[str, Tensor | None]:
        return f"dqp-{self.solver}", None
