"""The work of Records, inside the table's own engine. All of it handles true values."""
