"""Pooling: constraints in which the solver picks the entries, as in `sum(d[i] * x[i]) <= cap`.

rows.py reads such a constraint, forms.py chooses and prices its form, and writing.py writes that.
The solver *picks* an entry by giving its factor a value. The row's *room* is its limit, and its
*reserve* is what the pooled form sets aside once, in exchange for a credit on each entry.
The condition on the noise is in mechanisms/pooling.py.
"""
