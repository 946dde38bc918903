"""The account of what a budget has spent, in memory or in a ledger, and release files.

Start at accounts.py for spending, and at release_format.py for files.
"""
