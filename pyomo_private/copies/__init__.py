"""Copies of a model: for the tools to work on (scratch.py), and for reports (reports.py)."""
