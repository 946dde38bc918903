"""The tools for the data's holder, which read true values. No result of theirs is private.

Each has a file of its own name: reveal.py, settle.py, violations.py and tradeoff.py.
"""
