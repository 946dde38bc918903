"""What outlives a run: the account of what was spent, ledgers and release files.

Start at accounts.py for spending, and at release_format.py for files.
"""
