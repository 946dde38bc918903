"""Recourse: Vars that the data's holder sets in private, so that an equality can hold.

Start at extension.py. system.py reads the constraints, least_squares.py gives a first response to
the data, and certificate.py writes the constraints that leave room for it. column_generation.py
then searches for a cheaper response. `settle` reads true values, and so is in holder/.
"""
