"""Problems whose standard form is an affine function of their parameters, as that of a DPP cvxpy model is."""
