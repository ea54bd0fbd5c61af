"""What Numba lacks: SIMD vectors, raw pointers, threads and a disk cache. Nothing here knows of optimisation."""

LANES = 8
"""The doubles in a SIMD vector."""
