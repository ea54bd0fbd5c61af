"""Certified solutions and KKT sensitivities. Nothing here shares solving code with a layer."""

from .certificate import NoSolutionError, OracleError
from .families import family_reference
from .portfolio import solve_reference
from .reference import Reference

__all__ = ["NoSolutionError", "OracleError", "Reference", "family_reference", "solve_reference"]
