"""What a model holds: private Params, their true values, and the traces of its releases.

Start at param.py. Only vault.py reads true values. edits.py changes a model, and changes it back.
"""
