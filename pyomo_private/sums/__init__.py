"""Sums: a constraint that adds up many private values needs less than a whole shift for each.

Start at extension.py. row_sums.py finds the sums, conditions.py has the noise bound them, and
credits.py loosens their constraints. pooling/ does the same where the solver picks the entries.
"""
