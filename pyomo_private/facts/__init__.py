"""What is public, as plain data: declarations, released intervals, and their printout.

Start at released.py. region.py has all the data that a release allows. It does not import Pyomo.
"""
