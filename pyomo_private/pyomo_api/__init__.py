"""Pyomo's internals and its expression trees. Nothing here knows about privacy."""
