"""The noise: its distributions, their calibration, and exact samplers. It does not import Pyomo.

Start at grid.py, then laplace.py. choice.py says which distribution a declaration gets.
"""
