"""Importing this registers the transformation and the solver with Pyomo."""

from pyomo_private.plugins import solver, transformation

__all__ = ["solver", "transformation"]
