"""The tools for the data's holder, which read true values. No result of theirs is private.

Start at reveal.py, whose copy the others work on. settle.py also has `violations`.
"""
