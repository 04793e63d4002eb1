"""HiGHS on a linear program, from its last basis, and on an integer one."""

from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import InputError, SolverError
from ssopt.formulation.conic import Conic
from ssopt.formulation.mps import highs_model, row_floor
from ssopt.solvers.conic.engine import Answer, Engine

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "dual_feasibility_tolerance": 1e-8,
    "small_matrix_value": 1e-12,
}
# A search that proves nothing can go on for days, and deaf to Ctrl-C.
_INTEGER = {"mip_rel_gap": 1e-6, "time_limit": 30.0}
_Status = highspy.HighsModelStatus
_LIMITS = _Status.kTimeLimit, _Status.kSolutionLimit, _Status.kIterationLimit


def configured(options: Mapping[str, Any]) -> Any:
    highs = highspy.Highs()
    for name, value in {**_OPTIONS, **options}.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise InputError(f"highs rejects the solver option {name} = {value!r}.")
    return highs


def run(highs: highspy.Highs, options: Mapping[str, Any]) -> Any:
    """Solve, and give the model's status."""
    if "time_limit" in options:  # HiGHS counts it from its first run, not from this one
        highs.setOptionValue("time_limit", highs.getRunTime() + options["time_limit"])
    if "threads" in options:  # a thread's first run fixes their number otherwise
        highspy.Highs.resetGlobalScheduler(True)
    highs.run()
    return highs.getModelStatus()


class Highs(Engine):
    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options, self._highs = options, configured(options)
        self._last: Conic | None = None
        self._integers: Floats = np.zeros(0)

    def for_fixed_integers(self) -> Engine:
        return Highs({name: self._options[name] for name in self._options.keys() & {"threads"}})

    def solve(self, conic: Conic, care: int) -> Answer:
        if len(conic.integers):
            return self._search(conic)
        highs, last, (m, n) = self._highs, self._last, conic.A.shape
        able = hasattr(highs, "changeRowsBounds")  # which highspy 1.11 lacks
        if able and last is not None and conic.A is last.A and not care:
            highs.changeColsCost(n, np.arange(n, dtype=np.int32), conic.q)
            highs.changeRowsBounds(m, np.arange(m, dtype=np.int32), row_floor(conic), conic.b)
        else:
            basis = highs.getBasis()
            _load(highs, conic)
            if basis.valid and not care and last is not None and last.A.shape == (m, n):
                highs.setBasis(basis)
        self._last = None
        if (status := run(highs, self._options)) != _Status.kOptimal:
            raise SolverError(f"highs stopped with status '{_words(highs, status)}'.")
        self._last, found = conic, highs.getSolution()
        iterations = highs.getInfo().simplex_iteration_count
        return Answer(np.array(found.col_value), -np.array(found.row_dual), iterations)

    def _search(self, conic: Conic) -> Answer:
        """The last integers are the first to try, so a Gauss-Newton step gives up nothing."""
        highs = configured({**_INTEGER, **self._options})
        _load(highs, conic)
        if (count := len(conic.integers)) == len(self._integers):
            highs.setSolution(count, conic.integers.astype(np.int32), self._integers)
        status, info = run(highs, self._options), highs.getInfo()
        feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        if status != _Status.kOptimal and not (status in _LIMITS and feasible):
            early = ", before it had found any answer" * (status in _LIMITS)
            raise SolverError(f"highs stopped with status '{_words(highs, status)}'{early}.")
        y = np.array(highs.getSolution().col_value)
        self._integers = y[conic.integers].round()
        limit = "time limit" if status == _Status.kTimeLimit else "iteration limit"
        stop = None if status == _Status.kOptimal else limit
        return Answer(y, np.zeros(0), info.simplex_iteration_count, stop, info.mip_dual_bound)


def _load(highs: highspy.Highs, conic: Conic) -> None:
    if highs.passModel(highs_model(conic)) == highspy.HighsStatus.kError:
        raise SolverError("highs rejects the matrix: its entries are too large.")


def _words(highs: highspy.Highs, status: Any) -> str:
    return str(highs.modelStatusToString(status)).lower()
