"""A window's program, and the loops that minimise it."""
