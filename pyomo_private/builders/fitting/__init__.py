"""Learning how a builder uses its data, from builds on stand-ins. Start at builds.py."""
