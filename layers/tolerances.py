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
