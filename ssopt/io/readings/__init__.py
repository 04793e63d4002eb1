"""Meters and their readings, from tables and from pandapower."""
