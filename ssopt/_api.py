"""Every public name. Each one is a promise to users; whatever is not listed here is private."""

import ssopt.losses as losses
import ssopt.plots as plots
from ssopt.causes.diagnose import diagnose
from ssopt.causes.diagnosis import Diagnosis
from ssopt.diagnostics.observability import Observability, observability
from ssopt.diagnostics.placement import place_pmus
from ssopt.dynamics.auto.learner import AutoQ
from ssopt.dynamics.base import Dynamics, Forecast
from ssopt.dynamics.noise import Precision
from ssopt.errors import InputError, SolverError, SsoptError, SsoptWarning, UnobservableError
from ssopt.estimators.base import Estimator
from ssopt.estimators.estimate import Estimate
from ssopt.estimators.moving import MHE, RMHE, Kalman
from ssopt.estimators.named import make_estimator
from ssopt.estimators.relaxed import Relaxation
from ssopt.estimators.result import Result
from ssopt.estimators.static import LAV, SHGM, WLS, MEstimator
from ssopt.experiments.runner import run_experiment, verify_experiment
from ssopt.experiments.spec import Experiment
from ssopt.formulation.compiled import compiled
from ssopt.formulation.program import Program
from ssopt.formulation.terms import Constraints, Term
from ssopt.grid.network import Network
from ssopt.grid.power_flow import power_flow
from ssopt.grid.three_phase.feeder import Feeder
from ssopt.io.networks.cases import load_case, write_case
from ssopt.io.readings.forecasts import pseudo_measurements
from ssopt.io.readings.measurements import read_measurements, read_meters, write_measurements
from ssopt.io.truth import read_truth
from ssopt.models.augment import augment
from ssopt.models.balanced.ac import ACModel
from ssopt.models.balanced.dc import DCModel
from ssopt.models.balanced.pmu import PMUModel
from ssopt.models.base import Model
from ssopt.models.linear import LinearModel
from ssopt.models.measurements import Measurements
from ssopt.models.meters import Meters
from ssopt.models.nonlinear import NonlinearModel
from ssopt.models.plans import pmu_meters, scada_meters
from ssopt.models.rows import Rows
from ssopt.models.stack import stack
from ssopt.models.three_phase.model import FeederModel
from ssopt.models.unknowns import Unknown
from ssopt.simulation.simulate import simulate
from ssopt.solvers.base import Solution, Solver
from ssopt.solvers.comparison import Comparison, compare
from ssopt.solvers.registry import make_solver

__all__ = [
    "LAV",
    "MHE",
    "RMHE",
    "SHGM",
    "WLS",
    "ACModel",
    "AutoQ",
    "Comparison",
    "Constraints",
    "DCModel",
    "Diagnosis",
    "Dynamics",
    "Estimate",
    "Estimator",
    "Experiment",
    "Feeder",
    "FeederModel",
    "Forecast",
    "InputError",
    "Kalman",
    "LinearModel",
    "MEstimator",
    "Measurements",
    "Meters",
    "Model",
    "Network",
    "NonlinearModel",
    "Observability",
    "PMUModel",
    "Precision",
    "Program",
    "Relaxation",
    "Result",
    "Rows",
    "Solution",
    "Solver",
    "SolverError",
    "SsoptError",
    "SsoptWarning",
    "Term",
    "Unknown",
    "UnobservableError",
    "augment",
    "compare",
    "compiled",
    "diagnose",
    "load_case",
    "losses",
    "make_estimator",
    "make_solver",
    "observability",
    "place_pmus",
    "plots",
    "pmu_meters",
    "power_flow",
    "pseudo_measurements",
    "read_measurements",
    "read_meters",
    "read_truth",
    "run_experiment",
    "scada_meters",
    "simulate",
    "stack",
    "verify_experiment",
    "write_case",
    "write_measurements",
]
