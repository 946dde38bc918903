"""Records: from a table of people to private Params, for the whole table or for one period.

Start at records.py. periods.py checks a period against its table. series.py checks it against the
periods that the budget has released, and extension.py calls that before the charge.
"""
