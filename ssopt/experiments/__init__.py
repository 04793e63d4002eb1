"""Simulation, and experiments that can be run again."""
