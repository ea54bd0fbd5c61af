"""General-purpose solvers on the problem in standard conic form, and the BPQP backward pass."""
