"""Choosing a solver, running it, and checking its answer."""
