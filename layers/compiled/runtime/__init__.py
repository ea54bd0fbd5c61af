"""What Numba lacks: SIMD vectors, raw pointers, threads and a disk cache. Nothing here knows of optimisation."""
