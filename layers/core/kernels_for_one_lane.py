"""The modules of `kernels`, built for one member at a time."""

from . import kernels
from .targets import ONE_LANE

TARGET = ONE_LANE
__path__ = kernels.__path__
