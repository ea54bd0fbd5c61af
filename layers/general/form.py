"""The problem in standard form: minimise x'Px / 2 + q'x subject to b - Ax in a cone.

x holds the weights and, for `smooth_l1`, a bound t on each trade's cost. The rows of A are the H budgets
(zero cone), the HN bounds (non-negative cone) and, for `smooth_l1`, the cones (t, d, sqrt(smoothing)).
The data are built in PyTorch, so that a peer's gradients reach the inputs.
"""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...problems import ProblemSpec
from ...problems.portfolio.objective import slope_scale
from ..tolerances import RESIDUAL_PER_TOL

# Slopes are near 1e-3, where absolute tolerances would stop a solver early; they are scaled to this.
SCALED_SLOPE = 10.0


def interior_point_tolerances(tol: float) -> dict[str, float]:
    """Settings for Clarabel and Moreau.

    Weights err by far more than the duality gap, so, like the structured solver's residual, the gap is held
    to a thousandth of tol. The relative test is off: it loosens as the horizon grows.
    """
    return {
        "tol_gap_abs": max(RESIDUAL_PER_TOL * tol, 1e-12),
        "tol_gap_rel": 1e-15,
        "tol_feas": max(tol, 1e-10),
    }


@dataclass(frozen=True)
class Form:
    """What every instance of a spec shares."""

    spec: ProblemSpec
    constraints: sparse.csc_matrix  # A
    pattern: sparse.csc_matrix  # of P, in full or its upper triangle; holds the turnover cost's values
    source: Tensor  # for each entry of P, its place in the flattened covariance; one past the end for none

    @property
    def n_weights(self) -> int:
        return self.spec.horizon * self.spec.n_assets

    @property
    def bound_rows(self) -> slice:
        return slice(self.spec.horizon, self.spec.horizon + self.n_weights)

    def matrix(self, values: np.ndarray) -> sparse.csc_matrix:
        """P for one instance."""
        return sparse.csc_matrix((values, self.pattern.indices, self.pattern.indptr), shape=self.pattern.shape)


def difference_matrix(spec: ProblemSpec) -> sparse.csc_matrix:
    """D, with Dz the trades from zero holdings."""
    size = spec.horizon * spec.n_assets
    return sparse.csc_matrix(sparse.eye(size) - sparse.eye(size, k=-spec.n_assets))


def budget_matrix(spec: ProblemSpec) -> sparse.csc_matrix:
    return sparse.csc_matrix(sparse.kron(sparse.eye(spec.horizon), np.ones((1, spec.n_assets))))


def _constraints(spec: ProblemSpec) -> sparse.csc_matrix:
    size = spec.horizon * spec.n_assets
    simplex = sparse.vstack([budget_matrix(spec), -sparse.eye(size)])
    if not spec.is_quadratic:
        trade_rows = sparse.kron(difference_matrix(spec), np.array([[0.0], [-1.0], [0.0]]))
        bound_rows = sparse.kron(sparse.eye(size), np.array([[-1.0], [0.0], [0.0]]))
        simplex = sparse.bmat([[simplex, None], [trade_rows, bound_rows]])
    matrix = sparse.csc_matrix(simplex)
    matrix.eliminate_zeros()
    return matrix


@functools.lru_cache(maxsize=4)
def standard_form(spec: ProblemSpec, covariances: int, upper: bool) -> Form:
    """`covariances` is 1 if the stages share one, else H."""
    h, n = spec.horizon, spec.n_assets
    stage, row, column = np.unravel_index(np.arange(h * n * n), (h, n, n))
    rows, columns = stage * n + row, stage * n + column
    source = ((stage if covariances > 1 else 0) * n + row) * n + column
    constant = np.zeros(len(rows))
    if spec.is_quadratic:
        constant += 2 * spec.turnover_penalty * (row == column) * np.where(stage < h - 1, 2, 1)
        early, late = np.arange((h - 1) * n), np.arange(n, h * n)
        rows, columns = np.concatenate([rows, early, late]), np.concatenate([columns, late, early])
        source = np.concatenate([source, np.full(2 * len(early), covariances * n * n)])
        constant = np.concatenate([constant, np.full(2 * len(early), -2 * spec.turnover_penalty)])
    order = np.lexsort((rows, columns))
    order = order[rows[order] <= columns[order]] if upper else order
    constraints = _constraints(spec)
    size = h * n * (1 if spec.is_quadratic else 2)
    pointers = np.searchsorted(columns[order], np.arange(size + 1))
    pattern = sparse.csc_matrix((constant[order], rows[order], pointers), shape=(size, size))
    return Form(spec, constraints, pattern, torch.from_numpy(source[order]))


def objective_factor(spec: ProblemSpec, covariance: Tensor) -> Tensor:
    """What each member's objective is multiplied by: (B, 1)."""
    return SCALED_SLOPE / slope_scale(spec, covariance.detach())[:, 0]


def standard_data(form: Form, forecast: Tensor, covariance: Tensor, holdings: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The values of P, and q and b, for a batch, with the objective scaled."""
    spec, size, pad = form.spec, len(forecast), torch.nn.functional.pad
    factor = objective_factor(spec, covariance)
    risk = pad(spec.risk_aversion * factor * covariance.flatten(1), (0, 1))
    constant = torch.from_numpy(form.pattern.data).to(risk)
    values = torch.addcmul(risk.index_select(1, form.source.to(risk.device)), factor, constant)
    linear = (forecast.detach().amax(-1, keepdim=True) - forecast).flatten(1)
    held = pad(holdings, (0, form.n_weights - spec.n_assets))
    zeros = torch.zeros_like(held)
    limits = [forecast.new_ones(size, spec.horizon), zeros]
    if spec.is_quadratic:
        linear = linear - 2 * spec.turnover_penalty * held
    else:
        linear = torch.cat([linear, zeros + spec.turnover_penalty], dim=1)
        limits.append(torch.stack([zeros, -held, zeros + spec.smoothing**0.5], dim=-1).flatten(1))
    return values, factor * linear, torch.cat(limits, dim=1)
