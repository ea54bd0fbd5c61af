"""The forward solve: an interior-point method finds the support, and active-set Newton finishes on it.

All members of a batch step together, and one that has finished is frozen, so none affects another.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ...problems import ProblemSpec
from ...problems.portfolio import objective
from ...problems.portfolio.inputs import Problem
from ..base import SolveInfo
from ..parts import Solution
from ..tolerances import DAMPING, RESIDUAL_PER_TOL, ROUNDING, WIDEST_SMOOTHING
from . import riccati

_FINAL_GAP = 1e-14
_STEPS_BETWEEN_SYNCS = 4
_STAGES = (1, 2)


class Setting(NamedTuple):
    """A batch with centred forecasts. Numbers that belong to a member are (B, 1, 1), here and below."""

    spec: ProblemSpec
    forecast: Tensor
    risk: Tensor
    holdings: Tensor
    scale: Tensor
    target: Tensor


class Interior(NamedTuple):
    weights: Tensor
    slack: Tensor  # the dual of weights >= 0
    dual: Tensor  # the estimate of d / sqrt(d^2 + smoothing)
    smoothing: Tensor
    steps: Tensor
    done: Tensor


class OnFace(NamedTuple):
    weights: Tensor
    free: Tensor
    dual: Tensor
    residual: Tensor
    steps: Tensor
    done: Tensor


State = TypeVar("State", Interior, OnFace)


def make_setting(spec: ProblemSpec, tol: float, problem: Problem) -> Setting:
    forecast = problem.forecast - problem.forecast.amax(-1, keepdim=True)
    scale = objective.slope_scale(spec, problem.covariance).maximum(-1e-6 * forecast.amin(_STAGES, keepdim=True))
    reach = problem.holdings.abs().amax(-1).clamp(min=1)[:, None, None]
    stiffness = spec.turnover_penalty * (reach if spec.is_quadratic else spec.smoothing**-0.5)
    target = (RESIDUAL_PER_TOL * tol * scale).maximum(ROUNDING * (scale + stiffness))
    target = target.nan_to_num(posinf=-1.0)  # an objective that overflows is never solved
    return Setting(spec, forecast, spec.risk_aversion * problem.covariance, problem.holdings, scale, target)


def _linearise(
    setting: Setting, weights: Tensor, dual: Tensor, smoothing: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """The objective's gradient, and the turnover cost's slope and primal-dual curvature."""
    spec, trade = setting.spec, objective.trades(weights, setting.holdings)
    if spec.is_quadratic:
        slope, curvature = objective.turnover_slope(spec, trade), objective.turnover_curvature(spec, trade)
    else:
        inverse_rho = torch.rsqrt(trade**2 + smoothing)
        slope = spec.turnover_penalty * trade * inverse_rho
        curvature = (spec.turnover_penalty - dual * slope) * inverse_rho
    risk = objective.times_covariance(setting.risk, weights)
    return risk - setting.forecast + objective.spread_over_stages(slope), slope, curvature


def _next_dual(
    setting: Setting, dual: Tensor, slope: Tensor, curvature: Tensor, step: Tensor, pace: Tensor | float
) -> Tensor:
    if setting.spec.is_quadratic:
        return dual
    moves = objective.trades(step, torch.zeros_like(setting.holdings))
    change = pace * ((slope + curvature * moves) / setting.spec.turnover_penalty - dual)
    return dual + change.clamp(0.8 * (-1 - dual), 0.8 * (1 - dual))


def _freeze(old: State, new: State) -> State:
    return type(old)(*(torch.where(old.done, before, after) for before, after in zip(old, new, strict=True)))


def interior_start(setting: Setting) -> Interior:
    weights = torch.full_like(setting.forecast, 1 / setting.spec.n_assets)
    slack = (setting.scale - setting.forecast.amin(_STAGES, keepdim=True)).expand_as(weights)
    smoothing = torch.full_like(setting.scale, max(WIDEST_SMOOTHING, setting.spec.smoothing))
    return Interior(weights, slack, torch.zeros_like(weights), smoothing, smoothing * 0, smoothing < 0)


def interior_step(setting: Setting, state: Interior) -> Interior:
    """One predictor-corrector step towards weights * slack = 0."""
    spec, z, s, smoothing = setting.spec, state.weights, state.slack, state.smoothing
    mu, free = (z * s).mean(_STAGES, keepdim=True), torch.ones_like(z)
    if not spec.is_quadratic:
        smoothing = ((10 * mu / spec.turnover_penalty) ** 2).clamp(0.1 * smoothing, smoothing)
        smoothing = smoothing.clamp(min=spec.smoothing)
    gradient, slope, curvature = _linearise(setting, z, state.dual, smoothing)
    factors = riccati.factor(setting.risk, curvature, s / z + DAMPING * setting.scale, free, setting.scale)

    def direction(barrier: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        dz = riccati.solve(factors, curvature, free, riccati.less_anchor(barrier - gradient, z))
        ds = barrier - s * (1 + dz / z)
        return dz, ds, 1 / torch.maximum(-dz / z, -ds / s).amax(_STAGES, keepdim=True).clamp(min=1e-3)

    dz, ds, room = direction(torch.zeros_like(z))
    length = room.clamp(max=1)
    goal = mu * (((z + length * dz) * (s + length * ds)).mean(_STAGES, keepdim=True) / mu).clamp(max=1) ** 3
    if not spec.is_quadratic:  # closing the gap ahead of the nonlinear residual would pin the wrong bounds
        residual = riccati.less_anchor(gradient - s, z).abs().amax(_STAGES, keepdim=True)
        lagging = 1e-4 * residual * (residual > 1e-9 * setting.scale)
        goal = goal.maximum(lagging.maximum(0.1 * mu * (smoothing > spec.smoothing)).minimum(mu))
    dz, ds, room = direction((goal - dz * ds * (length > 0.1)) / z)
    length = (0.99 * room).clamp(max=1)
    z, s = z + length * dz, s + length * ds
    dual = _next_dual(setting, state.dual, slope, curvature, dz, length)
    done = ~((z * s).mean(_STAGES, keepdim=True) > _FINAL_GAP * setting.scale)
    return _freeze(state, Interior(z, s, dual, smoothing, state.steps + 1, done))


def _kkt_residual(setting: Setting, weights: Tensor, dual: Tensor) -> Tensor:
    gradient = _linearise(setting, weights, dual, setting.spec.smoothing)[0]
    spread = gradient.where(weights > 0, -torch.inf).amax(-1) - gradient.amin(-1)
    return spread.where(weights.amin(-1) >= 0, torch.inf).amax(-1)[:, None, None]


def face_start(setting: Setting, weights: Tensor, steps: Tensor) -> OnFace:
    weights = weights.clamp(min=0)
    invested = weights.sum(-1, keepdim=True)
    weights = torch.where(invested > 0, weights / invested, 1 / setting.spec.n_assets)
    trade = objective.trades(weights, setting.holdings)
    dual = trade * torch.rsqrt(trade**2 + max(setting.spec.smoothing, 1e-300))
    residual = _kkt_residual(setting, weights, dual)
    return OnFace(weights, (weights > 0).to(weights), dual, residual, steps, residual <= setting.target)


def face_step(setting: Setting, state: OnFace) -> OnFace:
    """Solve the quadratic model on the face, then drop negative weights and admit attractive assets."""
    z, free = state.weights, state.free
    gradient, slope, curvature = _linearise(setting, z, state.dual, setting.spec.smoothing)

    def model_gradient(point: Tensor) -> Tensor:
        moves = objective.trades(point - z, torch.zeros_like(setting.holdings))
        risk = objective.times_covariance(setting.risk, point - z)
        return riccati.less_anchor(gradient + risk + objective.spread_over_stages(curvature * moves), z)

    def snap(point: Tensor) -> Tensor:
        point = point * free + 0.0
        return point.scatter_add(-1, z.argmax(-1, keepdim=True), 1 - point.sum(-1, keepdim=True))

    factors = riccati.factor(setting.risk, curvature, DAMPING * setting.scale, free, setting.scale)
    start = snap(z)
    weights = snap(start + riccati.solve(factors, curvature, free, -model_gradient(start)))
    entering = (free == 0) & (model_gradient(weights) < -0.25 * setting.target)
    free = (((free > 0) & (weights >= 0)) | entering).to(z)
    dual = _next_dual(setting, state.dual, slope, curvature, weights - z, 1.0)
    residual = _kkt_residual(setting, weights, dual)
    return _freeze(state, OnFace(weights, free, dual, residual, state.steps + 1, residual <= setting.target))


def _repeat(step: Callable[[Setting, State], State], setting: Setting, state: State, limit: int) -> State:
    for count in range(limit):
        if count % _STEPS_BETWEEN_SYNCS == 0 and state.done.all():
            break
        state = step(setting, state)
    return state


def _solve_chunk(setting: Setting, warm_start: Tensor | None) -> OnFace:
    warm = None
    if warm_start is not None:
        warm = _repeat(face_step, setting, face_start(setting, warm_start, setting.scale * 0), 12)
        if warm.done.all():
            return warm
    inside = _repeat(interior_step, setting, interior_start(setting), 120)
    curvature = _linearise(setting, inside.weights, inside.dual, inside.smoothing)[2]
    weights = inside.weights * (inside.weights * (setting.scale + objective.with_next(curvature)) >= inside.slack)
    cold = _repeat(face_step, setting, face_start(setting, weights, inside.steps), 40)
    return cold if warm is None else _freeze(warm, cold)


def solve(spec: ProblemSpec, tol: float, problem: Problem, warm_start: Tensor | None) -> tuple[Solution, SolveInfo]:
    parts = []
    for members in riccati.chunks(spec, len(problem.forecast)):
        setting = make_setting(spec, tol, problem.take(members))
        state = _solve_chunk(setting, None if warm_start is None else warm_start[members])
        parts.append((state.weights, state.steps.long(), state.residual / setting.scale, state.done))
    weights, *report = (torch.cat(column) for column in zip(*parts, strict=True))
    return Solution(weights, weights > 0), SolveInfo("torch", *(column.flatten() for column in report))
