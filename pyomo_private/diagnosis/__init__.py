"""Why a release leaves no plan, and what to loosen. It reads released values only.

Start at diagnose.py. inquiry.py asks the questions, and trial.py solves copies to answer them.
"""
