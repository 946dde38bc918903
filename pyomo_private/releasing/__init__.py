"""A release from start to finish: check, charge, draw, write."""
