"""The modules of `kernels`, built for the threads of a GPU. Importing them compiles nothing."""

from . import kernels
from .targets import CUDA

TARGET = CUDA
__path__ = kernels.__path__
