"""Other libraries' solvers of standard form, one module each."""
