"""Sparse least-squares linear algebra. It knows nothing of grids or losses."""
