"""Meters, and the models that say what they read in a given state."""
