"""Public facts as plain data: what was declared, and what was released. No Pyomo."""
