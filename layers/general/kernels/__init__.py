"""The compiled part of the general `kkt`: it scales each member, checks and finishes its solve, and differentiates it.

docs/method.md has the equations. Importing `entry` compiles the kernels, or loads them from disk.
"""
