"""Choosing and running a solver, and checking its answer. Start at runner.py, then checking.py."""
