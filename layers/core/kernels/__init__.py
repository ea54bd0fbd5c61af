"""The compiled method of the general `kkt`. Under this name it solves eight members at once, one in each SIMD lane.

docs/method.md has the equations. Importing `entry`, `tree` or a cone's module compiles it, or loads it from disk.
"""

from ..targets import EIGHT_LANES

TARGET = EIGHT_LANES
