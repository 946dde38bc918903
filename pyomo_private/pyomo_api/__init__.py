"""What we need from Pyomo beyond its documented interface. Start at internals.py and walking.py."""
