"""What `tol` means to the solvers, and the constants that both engines of the structured method share."""

# The KKT residual asked for, over tol and the objective's scale. The margin is for the weights' error,
# which is the residual over the flattest curvature.
RESIDUAL_PER_TOL = 1e-3

# The relative residual asked of conjugate gradients, over tol.
ADJOINT_RESIDUAL_PER_TOL = 0.03

# No residual is asked for below this, times the objective's largest curvature.
ROUNDING = 64 * 2.0**-52

# Curvature added to every Newton system and adjoint, over the objective's scale. It keeps both finite where
# the minimiser is not unique.
DAMPING = 1e-12

# A cold start first solves with this much smoothing, where the turnover cost is close to a parabola.
WIDEST_SMOOTHING = 3e-2

# The curvature, over that of the risk, that holds a trade at the kink of |d|. Updating the trade's multiplier
# removes the error that this leaves; much more would drown the risk in rounding.
TIE_STIFFNESS = 1e8
LEAST_RISK_SHARE = 1e-4  # of the objective's scale: stands in for the risk's curvature where that is less

# A weight this close to a bound is on it, and a trade this close to zero is none.
NEGLIGIBLE_WEIGHT = 1e-12


def interior_point_tolerances(tol: float) -> dict[str, float]:
    """Settings for third-party interior-point solvers, under Clarabel's names.

    Weights err by far more than the duality gap, so, like the structured solver's residual, the gap is held
    to a thousandth of tol. The relative test is left at rounding level: it loosens as the horizon grows.
    """
    return {"tol_gap_abs": max(RESIDUAL_PER_TOL * tol, 1e-12), "tol_gap_rel": 1e-14, "tol_feas": max(tol, 1e-10)}
