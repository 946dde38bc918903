"""The paper's method: find the safe ends, charge, draw, write.

Start at pipeline.py. Nothing here imports a feature or asks for one by name. A feature takes part
through the calls in extension.py.
"""
