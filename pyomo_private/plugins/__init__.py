"""Importing this registers the transformation and the solver with Pyomo.

Start at transformation.py, which hands the model to core/pipeline.py. solver.py also solves it.
"""

from pyomo_private.plugins import solver, transformation

__all__ = ["solver", "transformation"]
