"""Readings made from a known state."""
