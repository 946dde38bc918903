"""What outlives a release: accounts of spending, the ledger, and release files."""
