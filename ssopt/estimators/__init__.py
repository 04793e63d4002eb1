"""Estimators: a model, a loss, a window, constraints and a solver, freely combined."""
