"""Which end of its interval each use of a private value needs. Public facts only."""
