"""Copies of a model: scratch ones for the tools to work on, and plain ones for reports."""
