"""Losses, and the program that every estimator states."""
