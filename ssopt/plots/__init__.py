"""Figures for papers. Each function returns a matplotlib Figure, to show or to `savefig`."""

from ssopt.plots._comparison import solvers
from ssopt.plots._estimates import normalised_residuals, voltage_profile, weights
from ssopt.plots._findings import findings
from ssopt.plots._network import network

__all__ = ["findings", "network", "normalised_residuals", "solvers", "voltage_profile", "weights"]
