"""Reading an expression: which end of a private value makes it larger, from public facts alone.

Start at comparisons.py, and then traces.py and slope_rules.py, which have the general rules. The
files named linear_* reach the same answers faster, for many linear constraints at once.
"""
