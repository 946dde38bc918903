"""Records: from a table of people to private Params, for the whole table or for one period.

Start at records.py. periods.py reads a period's rows. series.py checks a period against its table
and against those that the budget has released, before a draw and before a release is used again.
"""
