"""Reference weights and KKT sensitivities, in float64.

This shares no code with any layer, and uses other means: plain path following, and LAPACK's pivoted banded
LU on the whole KKT matrix. An answer is returned only if its KKT residuals certify it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

from ...problems import ProblemSpec

CERTIFIED = 1e-10  # the largest KKT residual, over the objective's scale, that is accepted
NEAR_DEGENERATE = 1e-6  # a weight and its reduced cost both under this: a tiny change alters the support


class OracleError(RuntimeError):
    """The oracle could not certify an answer."""


@dataclass(frozen=True)
class Reference:
    """The solution, and the gradients of sum(cotangent * weights). Each field has the batch as its first axis."""

    weights: np.ndarray
    grad_forecast: np.ndarray
    grad_covariance: np.ndarray  # symmetrised
    grad_holdings: np.ndarray
    residual: np.ndarray  # the worse of the solution's and the sensitivity's
    margin: np.ndarray  # of strict complementarity: the smallest max(weight, reduced cost)
    scale: np.ndarray  # risk_aversion * the largest variance + turnover_penalty


class _Instance:
    """One problem, with its objective divided by `scale`."""

    def __init__(self, spec: ProblemSpec, forecast: np.ndarray, covariance: np.ndarray, holdings: np.ndarray) -> None:
        self.spec, self.holdings = spec, holdings
        risk = spec.risk_aversion * (covariance + covariance.swapaxes(-1, -2)) / 2
        self.scale = float(np.diagonal(risk, axis1=-2, axis2=-1).max() + spec.turnover_penalty) or 1.0
        self.risk, self.penalty = risk / self.scale, spec.turnover_penalty / self.scale
        self.forecast = (forecast - forecast.max(axis=1, keepdims=True)) / self.scale

    def trades(self, z: np.ndarray) -> np.ndarray:
        return z - np.vstack([self.holdings, z[:-1]])

    def cost_derivatives(self, z: np.ndarray, smoothing: float) -> tuple[np.ndarray, np.ndarray]:
        d = self.trades(z)
        if self.spec.is_quadratic:
            return 2 * self.penalty * d, np.full_like(d, 2 * self.penalty)
        rho = np.sqrt(d * d + smoothing)
        return self.penalty * d / rho, self.penalty * smoothing / rho**3

    def assemble(self, z: np.ndarray, per_trade: np.ndarray) -> np.ndarray:
        """risk z + D' per_trade, with D the map from weights to trades."""
        total = (z @ self.risk if self.risk.ndim == 2 else np.einsum("kij,kj->ki", self.risk, z)) + per_trade
        total[:-1] -= per_trade[1:]
        return total

    def gradient(self, z: np.ndarray, smoothing: float) -> np.ndarray:
        return self.assemble(z, self.cost_derivatives(z, smoothing)[0]) - self.forecast

    def solve_kkt(
        self, curvature: np.ndarray, diagonal: np.ndarray | float, free: np.ndarray, rhs: np.ndarray
    ) -> np.ndarray:
        """x from (G + diagonal) x + budget multipliers = rhs on `free`, x = 0 off it, and stage sums of 0."""
        h, n = free.shape
        used = np.flatnonzero(free.any(axis=0))  # assets never held would only widen the band
        risk = self.risk[..., used[:, None], used]
        free, c, m = free[:, used], curvature[:, used], len(used)
        own = (curvature + diagonal)[:, used] + np.vstack([c[1:], np.zeros(m)])
        blocks = np.zeros((h, m + 1, m + 1))
        blocks[:, :m, :m] = risk * (free[:, :, None] & free[:, None, :])
        blocks[:, range(m), range(m)] += np.where(free, own, 1.0)
        blocks[:, m, :m] = blocks[:, :m, m] = free
        width = m + 1
        band = np.zeros((2 * width + 1, h, width))
        for column in range(width):
            band[width - column : 2 * width - column, :, column] = blocks[:, :, column].T
        band[0, 1:, :m] = band[-1, :-1, :m] = -c[1:] * (free[1:] & free[:-1])
        right = np.column_stack([rhs[:, used] * free, np.zeros(h)]).ravel()
        solved = solve_banded((width, width), band.reshape(len(band), -1), right, check_finite=False)
        x = np.zeros((h, n))
        x[:, used] = solved.reshape(h, width)[:, :m] * free
        return x


def _reduced(values: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Each stage's values less that of its largest weight."""
    return values - np.take_along_axis(values, z.argmax(axis=1)[:, None], axis=1)


def _room(value: np.ndarray, change: np.ndarray) -> float:
    """The longest step, up to 1, that leaves 1% of each positive value."""
    return 0.99 / max(float((-change / value).max()), 0.99)


def _follow_path(problem: _Instance) -> tuple[np.ndarray, np.ndarray]:
    """Weights and the duals of their bounds, near the end of the central path."""
    z = np.full(problem.forecast.shape, 1 / problem.spec.n_assets)
    s, w = np.full_like(z, 1 - problem.forecast.min()), np.zeros_like(z)
    everything, smoothing, length = np.ones(z.shape, bool), max(1.0, problem.spec.smoothing), 0.0
    for _ in range(300):
        mu = float(np.mean(z * s))
        smoothing = max(problem.spec.smoothing, smoothing * (0.2 if length > 0.5 else 0.8))
        slope, curvature = problem.cost_derivatives(z, smoothing)
        gradient = problem.assemble(z, slope) - problem.forecast
        infeasibility = float(np.abs(_reduced(gradient - s, z)).max())
        if mu < 1e-16:
            break
        if not problem.spec.is_quadratic:  # w estimates slope / penalty, as in Chan, Golub and Mulet
            curvature = (problem.penalty - w * slope) / np.sqrt(problem.trades(z) ** 2 + smoothing)
        goal = mu * (0.05 if length > 0.7 else 0.4)
        if infeasibility > 1e-8:
            goal = max(goal, min(mu, 1e-4 * infeasibility))
        dz = problem.solve_kkt(curvature, s / z + 1e-13, everything, _reduced(goal / z - gradient, z))
        ds = goal / z - s - s / z * dz
        length = min(_room(z, dz), _room(s, ds))
        if not problem.spec.is_quadratic:
            dw = (slope + curvature * np.diff(dz, axis=0, prepend=0)) / problem.penalty - w
            w = w + np.clip(length * dw, -0.9 * (1 + w), 0.9 * (1 - w))
        z, s = z + length * dz, s + length * ds
    return z, s


def _finish(problem: _Instance, z: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, float]:
    """Newton's method on the support, correcting it by the signs. Returns the best point and its residual."""
    smoothing, best = problem.spec.smoothing, (z, np.inf)
    for _ in range(30):
        z = np.where(free, z, 0.0)
        z = z / z.sum(axis=1, keepdims=True)
        reduced = _reduced(problem.gradient(z, smoothing), z)
        residual = float(np.where(z > 0, np.abs(reduced), -reduced).max())
        if best[1] <= CERTIFIED and residual > 0.5 * best[1]:
            break
        best = (z, residual) if residual < best[1] else best
        free = free | (reduced < -1e-13)
        z = z + problem.solve_kkt(problem.cost_derivatives(z, smoothing)[1], 1e-13, free, -reduced)
        free = free & (z > 0)
    return best


def _solve_one(
    spec: ProblemSpec,
    forecast: np.ndarray,
    covariance: np.ndarray,
    holdings: np.ndarray,
    cotangent: np.ndarray,
) -> tuple[np.ndarray | float, ...]:
    problem = _Instance(spec, forecast, covariance, holdings)
    z, s = _follow_path(problem)
    z, residual = _finish(problem, z, z > s)
    support, curvature = z > 0, problem.cost_derivatives(z, spec.smoothing)[1]
    u = problem.solve_kkt(curvature, 0.0, support, cotangent)
    mismatch = _reduced(problem.assemble(u, curvature * np.diff(u, axis=0, prepend=0)) - cotangent, z)
    size = np.abs(cotangent).max() + (1 + curvature.max()) * np.abs(u).max()
    residual = max(residual, float(np.abs(mismatch[support]).max() / (size or 1.0)))
    if not residual <= CERTIFIED:
        raise OracleError(f"its KKT residual is {residual:.2g}, above {CERTIFIED:g}")
    margin = np.maximum(z, _reduced(problem.gradient(z, spec.smoothing), z)).min()
    outer = u.T @ z if covariance.ndim == 2 else u[:, :, None] * z[:, None, :]
    grad_covariance = -spec.risk_aversion / (2 * problem.scale) * (outer + outer.swapaxes(-1, -2))
    return z, u / problem.scale, grad_covariance, curvature[0] * u[0], residual, margin, problem.scale


def solve_reference(
    spec: ProblemSpec,
    forecast: np.ndarray,
    covariance: np.ndarray,
    holdings: np.ndarray,
    cotangent: np.ndarray,
) -> Reference:
    """Solve a batch of arrays: (B, H, N), (B, N, N) or (B, H, N, N), (B, N) and (B, H, N)."""
    arrays = [np.asarray(array, float) for array in (forecast, covariance, holdings, cotangent)]
    solved = []
    for index, member in enumerate(zip(*arrays, strict=True)):
        try:
            solved.append(_solve_one(spec, *member))
        except (OracleError, np.linalg.LinAlgError) as error:
            raise OracleError(f"the oracle cannot certify batch index {index}: {error}") from error
    return Reference(*(np.array(column) for column in zip(*solved, strict=True)))
