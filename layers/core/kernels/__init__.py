"""The compiled method of the general `kkt`. It solves eight members at once, one in each SIMD lane.

docs/method.md has the equations. Importing `entry`, `tree` or a cone's module compiles it, or loads it from disk.
"""
