"""Calibration and exact sampling. NumPy only; the proofs are in docs/mechanisms.md."""
