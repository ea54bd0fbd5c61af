"""The multi-period portfolio problem."""
