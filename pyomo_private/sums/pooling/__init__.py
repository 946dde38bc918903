"""Pooling: constraints in which the solver picks the entries, as in `sum(d[i] * x[i]) <= cap`.

rows.py reads such a constraint, forms.py chooses its pooled form, and writing.py writes that form.
The condition on the noise is in mechanisms/pooling.py.
"""
