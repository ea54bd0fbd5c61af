"""What a layer's `tol` means to a solver."""

# The KKT residual asked for, over tol and the objective's scale. The margin is for the weights' error,
# which is the residual over the flattest curvature.
RESIDUAL_PER_TOL = 1e-3


def interior_point_tolerances(tol: float) -> dict[str, float]:
    """Settings for third-party interior-point solvers, under Clarabel's names.

    Weights err by far more than the duality gap, so, like the structured solver's residual, the gap is held
    to a thousandth of tol. The relative test is left at rounding level: it loosens as the horizon grows.
    """
    gap = float(f"{RESIDUAL_PER_TOL * tol:.12g}")  # an audit prints it for the user to paste
    return {"tol_gap_abs": max(gap, 1e-12), "tol_gap_rel": 1e-14, "tol_feas": max(tol, 1e-10)}
