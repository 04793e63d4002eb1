"""Every public name. Each one is a promise to users; whatever is not listed here is private."""

import ssopt.losses as losses
from ssopt.diagnostics.observability import Observability, observability
from ssopt.diagnostics.placement import place_pmus
from ssopt.errors import InputError, SolverError, SsoptError, SsoptWarning, UnobservableError
from ssopt.estimators.base import Estimator
from ssopt.estimators.estimate import Estimate
from ssopt.estimators.moving import MHE, RMHE, Kalman
from ssopt.estimators.named import make_estimator
from ssopt.estimators.result import Result
from ssopt.estimators.static import LAV, SHGM, WLS, MEstimator
from ssopt.experiments.runner import run_experiment, verify_experiment
from ssopt.experiments.simulation import simulate
from ssopt.experiments.spec import Experiment
from ssopt.formulation.program import Constraints, Program, Term
from ssopt.grid.network import Network
from ssopt.grid.power_flow import power_flow
from ssopt.io.cases import load_case, write_case
from ssopt.io.measurements import read_measurements, write_measurements
from ssopt.models.ac import ACModel
from ssopt.models.dc import DCModel
from ssopt.models.linear import LinearModel
from ssopt.models.measurements import Measurements
from ssopt.models.meters import Meters, pmu_meters, scada_meters
from ssopt.models.pmu import PMUModel
from ssopt.solvers.base import Solution, Solver

__all__ = [
    "LAV",
    "MHE",
    "RMHE",
    "SHGM",
    "WLS",
    "ACModel",
    "Constraints",
    "DCModel",
    "Estimate",
    "Estimator",
    "Experiment",
    "InputError",
    "Kalman",
    "LinearModel",
    "MEstimator",
    "Measurements",
    "Meters",
    "Network",
    "Observability",
    "PMUModel",
    "Program",
    "Result",
    "Solution",
    "Solver",
    "SolverError",
    "SsoptError",
    "SsoptWarning",
    "Term",
    "UnobservableError",
    "load_case",
    "losses",
    "make_estimator",
    "observability",
    "place_pmus",
    "pmu_meters",
    "power_flow",
    "read_measurements",
    "run_experiment",
    "scada_meters",
    "simulate",
    "verify_experiment",
    "write_case",
    "write_measurements",
]
