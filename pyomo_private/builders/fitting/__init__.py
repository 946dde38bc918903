"""Learning how a builder uses its data, from builds on stand-ins.

Start at assembly.py. builds.py runs the builder, affine.py fits the numbers that change, placing.py
puts the private Params in their place, and true_build.py checks the result against the true data.
"""
