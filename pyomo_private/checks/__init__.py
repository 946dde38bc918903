"""What is warned of or refused before the charge, in any model.

Start at cautions.py. reformulations.py is for models that Pyomo has rewritten since their release.
"""
