"""The memory in which one thread solves one instance after another.

A *grid* has shape (H + 2, padded N). Rows 1..H are the stages; row 0 is the past (the holdings) and
row H + 1 is zero, so no kernel treats the ends of the horizon specially.
"""

from typing import Any, NamedTuple

import numpy as np

from .lanes import LANES, allocating, kernel, padded


class Objective(NamedTuple):
    risk_aversion: float
    penalty: float
    smoothing: float
    quadratic: bool


class Face(NamedTuple):
    """The entries free to move, listed stage by stage. The largest weight of a stage comes last."""

    free: np.ndarray  # grid: 1 on the face, 0 off it
    size: np.ndarray  # (H + 2,)
    asset: np.ndarray  # grid: slot -> asset
    slot: np.ndarray  # grid: asset -> slot, 0 off the face
    before: np.ndarray  # grid: slot -> the same asset's slot one stage earlier
    start: np.ndarray  # (H + 2,): where a stage's block begins in `blocks`
    blocks: np.ndarray  # flat: a size x padded(size) matrix for each stage


class Model(NamedTuple):
    """A quadratic model of the objective: the turnover cost of a trade d has slope offset + curvature * d."""

    risk: np.ndarray  # (1 or H, N, padded N): risk aversion times covariance
    forecast: np.ndarray  # grid
    offset: np.ndarray  # grid
    curvature: np.ndarray  # grid


class Workspace(NamedTuple):
    model: Model
    face: Face
    weights: np.ndarray  # grid
    gradient: np.ndarray  # grid
    step: np.ndarray  # grid
    diagonal: np.ndarray  # grid: damping, or the barrier's curvature
    spare: np.ndarray  # four grids, named by the method that uses them


@allocating
def aligned(count: int) -> np.ndarray:
    """Uninitialised doubles that start on a cache line. Pages that are never touched cost nothing."""
    memory = np.empty(count + LANES)
    skip = (-np.int64(memory.ctypes.data) % 64) // 8
    return memory[skip : skip + count]


@allocating
def allocate(horizon: int, n: int, covariances: int) -> Workspace:
    rows, width = horizon + 2, padded(n)
    memory = aligned(12 * rows * width)
    for i in range(memory.size):
        memory[i] = 0.0
    grids = memory.reshape(12, rows, width)
    lists = np.zeros((3, rows, width), np.int32)
    counts = np.zeros((2, rows), np.int64)
    risk = aligned(covariances * n * width).reshape(covariances, n, width)
    face = Face(grids[0], counts[0], lists[0], lists[1], lists[2], counts[1], aligned(rows * n * width))
    model = Model(risk, grids[1], grids[2], grids[3])
    return Workspace(model, face, grids[4], grids[5], grids[6], grids[7], grids[8:])


@kernel
def fill(grid: np.ndarray, value: float) -> None:
    """Set the stages of a grid to one value."""
    for k in range(1, grid.shape[0] - 1):
        for i in range(grid.shape[1]):
            grid[k, i] = value


@kernel
def copy_in(grid: np.ndarray, source: np.ndarray) -> None:
    """Copy (H, N) into the stages of a grid, with zero padding."""
    fill(grid, 0.0)
    for k in range(source.shape[0]):
        for i in range(source.shape[1]):
            grid[k + 1, i] = source[k, i]


@kernel
def copy_out(grid: np.ndarray, target: np.ndarray) -> None:
    """Copy the stages of a grid into (H, N)."""
    for k in range(target.shape[0]):
        for i in range(target.shape[1]):
            target[k, i] = grid[k + 1, i]


@kernel
def set_risk(work: Any, objective: Objective, covariance: np.ndarray, holdings: np.ndarray) -> float:
    """Load the covariance (1 or H, N, N) and holdings (N,). Returns the scale of the objective's slopes."""
    risk, n, variance = work.model.risk, holdings.size, 0.0
    for s in range(risk.shape[0]):
        for i in range(n):
            for j in range(n):
                risk[s, i, j] = objective.risk_aversion * covariance[s, i, j]
            for j in range(n, risk.shape[2]):
                risk[s, i, j] = 0.0
            variance = max(variance, risk[s, i, i])
    for i in range(n):
        work.weights[0, i] = holdings[i]
    return variance + objective.penalty


@kernel
def set_forecast(grid: np.ndarray, forecast: np.ndarray) -> float:
    """Load forecasts (H, N) less each stage's best, which moves no weight. Returns their widest spread."""
    n, spread = forecast.shape[1], 0.0
    for k in range(forecast.shape[0]):
        best = forecast[k, 0]
        for i in range(n):
            best = max(best, forecast[k, i])
        for i in range(n):
            grid[k + 1, i] = forecast[k, i] - best
            spread = max(spread, best - forecast[k, i])
    return spread
