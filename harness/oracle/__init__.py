"""Certified solutions and KKT sensitivities. Nothing here shares solving code with a layer."""

from .portfolio import Reference

__all__ = ["Reference"]
