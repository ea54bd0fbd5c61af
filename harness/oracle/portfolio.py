"""Reference weights and KKT sensitivities for portfolios, in float64.

An answer is returned only if its KKT residuals certify it.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from ...problems import ProblemSpec
from .certificate import CERTIFIED, WEAK, NoGradient, OracleError
from .path import TIE, Allocation, certify, finish, follow_path, less_one, on_its_face, with_anchors
from .reference import GRADIENT_FLOOR, Reference, norms
from .stages import Stages, moves

Arrays = Mapping[str, np.ndarray]
_AMBIGUOUS_FORCE = 1e-7  # over the cotangent
_UNBOUNDED_ADJOINT = 1e10  # over the cotangent


def _members(spec: ProblemSpec, inputs: Arrays) -> Iterator[tuple[dict[str, np.ndarray], Stages]]:
    spec = spec.penalised if "turnover_penalty" in inputs else spec
    for index in range(len(inputs["forecast"])):
        own = {name: np.asarray(batch[index], float) for name, batch in inputs.items()}
        covariance = own["covariance"] if "covariance" in own else (own["loadings"], own["specific"])
        aversion = float(own.get("risk_aversion", spec.risk_aversion))
        penalty = own.get("turnover_penalty", spec.penalties)
        yield own, Stages(spec, own["forecast"], covariance, own["holdings"], aversion, penalty)


def _minimise(problem: Stages) -> tuple[Allocation, float]:
    best = np.inf
    with np.errstate(all="ignore"):  # a path that breaks down fails its certificate
        # The stiffest ties tell apart kinks and bounds that lie within a rounding of each other, but drown the risk.
        for cautious, tie in ((False, TIE), (True, TIE), (False, 1e3 * TIE)):
            for near in follow_path(problem, cautious, tie):
                point, residual = finish(problem, near)
                if residual <= CERTIFIED:
                    return on_its_face(problem, point), residual
                best = min(best, residual)
    raise OracleError(f"its KKT residual is {best:.2g}, above {CERTIFIED:g}")


def _adjoint(
    problem: Stages, point: Allocation, cotangent: np.ndarray, ties: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """u, the force on each trade, and the residual. `ties` is the curvature that holds each tied trade."""
    free = with_anchors(problem, point) == 0
    curvature = problem.penalty * problem.cost.curvature(moves(point.z, problem.holdings))
    solve = problem.factorise(curvature + ties, 1e-13, free)
    anchors = free.argmax(axis=1)[:, None]
    u = np.zeros_like(cotangent)
    held = np.zeros_like(cotangent)
    residual = np.inf
    for count in range(12):
        d = moves(u)
        mismatch = less_one(cotangent - problem.assemble(u, curvature * d + held), anchors) * free
        size = np.abs(cotangent).max() + (1 + curvature.max()) * np.abs(u).max()
        breaches = (mismatch, d * point.tied, u.sum(axis=1))
        previous = residual
        residual = max(float(np.abs(breach).max()) for breach in breaches) / (size or 1.0)
        # The forces settle one step after the ties do, so an early stall is not the end.
        if count > (1 if residual <= 1e-3 * CERTIFIED else 3) and not residual < 0.5 * previous:
            break
        step = solve(mismatch - problem.assemble(0 * u, ties * d))
        u = u + step
        held = held + ties * (d + moves(step))
        u[range(len(u)), anchors[:, 0]] -= u.sum(axis=1)
    if np.abs(u).max() > _UNBOUNDED_ADJOINT * np.abs(cotangent).max():
        raise OracleError("its minimiser is not unique")
    return u, curvature * moves(u) + held, residual


def _gradients(
    own: Arrays, problem: Stages, point: Allocation, cotangent: np.ndarray
) -> tuple[dict[str, np.ndarray], float]:
    z = point.z
    region = problem.region
    if region.is_point:
        return {name: np.zeros_like(value) for name, value in own.items()}, 0.0
    u, force, residual = _adjoint(problem, point, cotangent, TIE * point.tied)
    to_holdings = force[0]
    if point.tied[0].any():
        # Where the ties depend on each other or on a bound, their forces are not unique, and other stiffnesses show it.
        stiffness = TIE * point.tied * np.random.default_rng(0).uniform(0.2, 1, z.shape)
        _, other_force, _ = _adjoint(problem, point, cotangent, stiffness)
        ambiguous = np.abs(other_force[0] - to_holdings) > _AMBIGUOUS_FORCE * np.abs(cotangent).max()
        on_bound = np.minimum(z[0] - region.lower, region.upper - z[0]) < WEAK
        # With no trade at all in the first stage, any change in a holding would force one.
        pinned = (point.tied[0] | (point.side[0] != 0)).all()
        to_holdings = np.where(point.tied[0] & (ambiguous | on_bound | pinned), np.nan, to_holdings)
    u = u / problem.scale
    aversion = problem.aversion
    formulas = {
        "forecast": lambda: u,
        "covariance": lambda: -aversion * (u.T @ z if own["covariance"].ndim == 2 else u[:, :, None] * z[:, None, :]),
        "loadings": lambda: -aversion * (u.T @ (z @ own["loadings"]) + z.T @ (u @ own["loadings"])),
        "specific": lambda: -aversion * (u * z).sum(0),
        "holdings": lambda: to_holdings,
        "risk_aversion": lambda: -(u * problem.times_covariance(z)).sum(),
        "turnover_penalty": lambda: -(moves(u) * ~point.tied * problem.cost.slope(moves(z, problem.holdings))).sum(0),
    }
    gradients = {name: formulas[name]() for name in own}
    if "turnover_penalty" in own and problem.cost.has_kink:
        # A trade that is zero at no cost would be tied by any penalty at all.
        on_kink = (
            (np.abs(moves(z, problem.holdings)) < WEAK) & ~point.tied & (np.abs(moves(u)) > 1e-9 * np.abs(u).max())
        )
        gradients["turnover_penalty"][on_kink.any(axis=0) & (problem.penalty == 0)] = np.nan
    if "covariance" in own:  # only the symmetric part is defined
        gradients["covariance"] = (gradients["covariance"] + gradients["covariance"].swapaxes(-1, -2)) / 2
    return gradients, residual


def _floors(problem: Stages, cotangent_norm: float) -> dict[str, float]:
    """A share of each gradient's size in a well-conditioned problem."""
    floor = max(GRADIENT_FLOOR * cotangent_norm, 1e-300)
    per_slope = floor / problem.scale
    aversion = problem.aversion or 1.0
    return {
        "forecast": per_slope,
        "covariance": per_slope * aversion,
        "loadings": floor * (aversion / problem.scale) ** 0.5,
        "specific": per_slope * aversion,
        "holdings": floor / len(problem.forecast) ** 0.5,
        "risk_aversion": floor / aversion,
        "turnover_penalty": per_slope,
    }


def _point(problem: Stages) -> tuple[Allocation, float, float]:
    """The solution, its residual and its margin."""
    if problem.region.is_point:
        z = np.tile(problem.region.lower, (len(problem.forecast), 1))
        return Allocation(z, side=np.full(z.shape, -1), tied=np.zeros(z.shape, bool), slope=np.zeros(z.shape)), 0.0, 1.0
    point, residual = _minimise(problem)
    return point, residual, certify(problem, point)[1]


def reference_weights(spec: ProblemSpec, inputs: Arrays) -> np.ndarray:
    """A minimiser for each member, whether or not it is unique."""
    return np.stack([_point(problem)[0].z for _, problem in _members(spec, inputs)])


def solve_reference(spec: ProblemSpec, inputs: Arrays, cotangent: np.ndarray) -> Reference:
    """Has the oracle solve and differentiate some portfolios.

    Args:
        spec: The problem.
        inputs: Batches under a layer's argument names. A factor covariance is `loadings` and `specific`. risk_aversion
            is (B,) and turnover_penalty (B, N), if they are given.
        cotangent: (B, H, N). The gradients are those of the sum of this times the weights.

    Returns:
        The `Reference`.

    Raises:
        OracleError: An answer could not be certified.

    Example:
        >>> inputs = {"forecast": np.zeros((1, 1, 2)), "covariance": np.eye(2)[None], "holdings": np.zeros((1, 2))}
        >>> solve_reference(ProblemSpec(2, 1), inputs, np.ones((1, 1, 2))).weights
        array([[[0.5, 0.5]]])
    """
    rows = []
    for index, (own, problem) in enumerate(_members(spec, inputs)):
        try:
            point, residual, margin = _point(problem)
            gradients, mismatch = _gradients(own, problem, point, np.asarray(cotangent[index], float))
            if not mismatch <= CERTIFIED:
                raise OracleError(f"its sensitivity's residual is {mismatch:.2g}, above {CERTIFIED:g}")
        except (OracleError, np.linalg.LinAlgError) as error:
            raise OracleError(f"batch index {index}: {error}" if len(cotangent) > 1 else error) from error
        if margin < WEAK:
            gradients = {name: np.nan * gradient for name, gradient in gradients.items()}
        floors = _floors(problem, norms(cotangent[index : index + 1])[0])
        rows.append((point.z, gradients, floors, max(residual, mismatch), margin))
    weights, gradients, floors, residuals, margins = zip(*rows, strict=True)
    weights = np.array(weights)
    margins = np.array(margins)
    return Reference(
        weights,
        {name: np.array([member[name] for member in gradients]) for name in inputs},
        {name: np.array([member[name] for member in floors]) for name in inputs},
        np.array(residuals),
        margins,
        cotangent,
        symmetric=("covariance",),
        facts={
            "assets_held": float((weights != 0).sum(-1).mean()),
            "no_gradient": NoGradient.KINK.value if margins.min() < WEAK else "",
        },
    )
