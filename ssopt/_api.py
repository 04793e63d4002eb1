"""Every public name. Each one is a promise to users; whatever is not listed here is private."""

from ssopt.errors import InputError, SolverError, SsoptError, SsoptWarning, UnobservableError
from ssopt.grid.network import Network
from ssopt.grid.power_flow import power_flow
from ssopt.models.ac import ACModel
from ssopt.models.dc import DCModel
from ssopt.models.linear import LinearModel
from ssopt.models.measurements import Measurements
from ssopt.models.meters import Meters, pmu_meters, scada_meters
from ssopt.models.pmu import PMUModel

__all__ = [
    "ACModel",
    "DCModel",
    "InputError",
    "LinearModel",
    "Measurements",
    "Meters",
    "Network",
    "PMUModel",
    "SolverError",
    "SsoptError",
    "SsoptWarning",
    "UnobservableError",
    "pmu_meters",
    "power_flow",
    "scada_meters",
]
