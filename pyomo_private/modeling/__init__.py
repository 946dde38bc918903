"""Private Params, and the analysis that finds the safe end of each of their uses."""
