"""Ways to get a PrivateParam, other than writing one."""
