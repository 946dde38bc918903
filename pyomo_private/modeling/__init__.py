"""PrivateParam, the vault that holds its true values, and what a model remembers."""
