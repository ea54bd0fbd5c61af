"""Measuring. `run.py` takes each cell through `plan`, `jobs`, `measure` and `store`, and `report` draws the results."""

from .. import compat

__path__ += compat.__path__  # so that released modules which have moved are still found here
