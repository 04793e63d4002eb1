"""From an extended program to its checked answer, on any engine."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import SolverError
from ssopt.formulation.conic import Conic
from ssopt.formulation.program import Program
from ssopt.formulation.splice import Parts, Splice
from ssopt.linalg.factor import RankError
from ssopt.solvers.base import Extended, Solution, Solver
from ssopt.solvers.check import OPTIMALITY
from ssopt.solvers.conic.certificate import Certificate, certificate
from ssopt.solvers.conic.engine import Answer, Engine
from ssopt.solvers.conic.scaling import Scaling
from ssopt.solvers.system import System

# Where cones overlap, their duals are not unique, and an interior point stalls sooner.
_STALLED = 1e-3
# An interior point cannot bear a limit so many times further off than anything else.
_FAR = 1e4
_STIFF = 1e12  # a condition number at which squaring the rows loses too many digits
_QUIET = 1e-2  # sigmas of noise, below which that is the unit


class _Checked(NamedTuple):
    """An answer in the splice's own units."""

    splice: Splice
    conic: Conic
    answer: Answer
    certificate: Certificate
    gap: float


@dataclass(eq=False)
class _Form:
    """One way to write the program, and the engine that is kept alive on it."""

    engine: Engine
    lifted: bool
    _splice: Splice | None = None
    _scaling: Scaling | None = None
    _fixed: Engine | None = field(default=None, repr=False)

    def load(self, parts: Parts, origin: Floats, spread: Floats) -> tuple[Splice, Conic, Scaling]:
        if self._splice is None or self._scaling is None or not self._splice.holds(parts):
            self._splice = Splice(parts, self.lifted or self.engine.lifted)
            conic = self._splice.conic(parts, origin)
            self._scaling = Scaling(conic, self._splice.reach, spread, self.lifted, self._scaling)
            return self._splice, conic, self._scaling
        return self._splice, self._splice.conic(parts, origin), self._scaling


class ConicRoute(Solver):
    """It stands in for a solver, whose `engine` it runs, wherever a program has an extension."""

    _system: System
    _refined: Program | None = None

    def __init__(self, name: str, engine: Callable[[Program], Engine]) -> None:
        self.name, self._make_engine = name, engine

    def prepare(self, program: Program) -> None:
        self._system = System(program)
        self._forms: dict[tuple[frozenset[str], bool], _Form] = {}
        self._troubled = 0

    def solve(self, program: Program, start: Floats | None) -> Solution:
        system = self._system
        system.load(program)
        origin = system.rough_optimum() if start is None else start
        parts = Parts.of(program.terms, program.constraints, program.extension)
        best: _Checked | None = None
        iterations, failure = 0, None
        for lifted, care in self._tries(program):
            form = self._form(program, lifted)
            near = best.answer.y if best and care and best.splice is form._splice else None
            try:
                found = self._checked(form, parts, origin, care, near)
            except SolverError as error:
                failure = error
                if care == 1 and lifted and best is None:
                    break
                continue
            iterations += found.answer.iterations
            if best is None or found.certificate.optimality < best.certificate.optimality:
                best = found
            if best.certificate.optimality <= _limits(parts)[care > 0]:
                self._troubled = self._troubled + 1 if care else 0
                break
        if failure and (best is None or best.certificate.optimality > _limits(parts)[1]):
            raise failure  # which says more, such as that it is infeasible
        assert best is not None
        return _solution(self.name, parts, origin, best, iterations)

    def _refine(self, program: Program, solution: Solution) -> Solution:
        if "integers" in program.needs or program is self._refined:
            raise SolverError("Another try would end as this one did.")
        # The Jacobian may be far from the one that the scales were found on.
        self._refined, self._forms = program, {}
        with suppress(RankError):
            self._system.factor.update(self._system.weights)
        vars(self).pop("_spread", None)
        return self.solve(program, solution.x)

    def _tries(self, program: Program) -> list[tuple[bool, int]]:
        """Whether each is lifted, and its care. Where quick ones keep failing, they are rare."""
        factor = self._system.factor
        stiff = bool(factor.count and factor.condition > _STIFF)
        if "integers" in program.needs:
            return [(False, 0)]
        quick = self._troubled < 3 or self._troubled % 10 == 0
        return [(False, 0), (False, 1), (True, 1), (True, 2)][2 if stiff else not quick :]

    @cached_property
    def _spread(self) -> Floats:
        """Each unknown's standard deviation without the extension, if the readings give it one."""
        with suppress(RankError):
            if self._system.factor.count:
                return self._system.spread()
        return np.zeros(0)

    def _form(self, program: Program, lifted: bool) -> _Form:
        if (key := (frozenset(program.needs), lifted)) not in self._forms:
            self._forms[key] = _Form(self._make_engine(program), lifted)
        return self._forms[key]

    def _checked(
        self, form: _Form, parts: Parts, origin: Floats, care: int, near: Floats | None
    ) -> _Checked:
        splice, conic, scaling = form.load(parts, origin, self._spread)
        system, whole = self._system, conic.integers
        unit = system.noise(float(np.abs(system.evaluate(origin)[0]).mean()))
        unit = unit if unit < _QUIET and not len(whole) else 1.0
        scaled, columns, rows = scaling(conic, unit), unit * scaling.columns, scaling.rows
        y, solved = np.zeros(len(columns)), np.arange(len(columns))
        if len(whole):
            # With the integers fixed, the rest is a continuous program, which can be checked.
            search = form.engine.solve(scaled, care)
            y[whole], solved = search.y[whole].round(), np.setdiff1d(solved, whole)
            form._fixed = form._fixed or form.engine.for_fixed_integers()
            scaled = scaled.shifted(y).among(solved)
            answer = _within_reach(form._fixed, scaled, 1)
            answer = search._replace(y=answer.y, z=answer.z)
        elif near is not None and np.isfinite(near).all():
            answer = _within_reach(form.engine, scaled.shifted(near / columns), care)
            answer = answer._replace(y=answer.y + near / columns)
        else:
            answer = _within_reach(form.engine, scaled, care)
        if not np.isfinite(answer.y @ answer.y + answer.z @ answer.z):
            raise SolverError(f"{self.name} gave an answer that is not finite.")
        found = certificate(scaled, answer.y, answer.z, scaling, scaling.weakness[solved], system.m)
        if found.optimality > _limits(parts)[0]:
            found = certificate(
                scaled, answer.y, answer.z, scaling, scaling.weakness[solved], system.m, spared=True
            )
        y[solved] = answer.y
        answer = answer._replace(y=columns * y, z=unit * rows * answer.z)
        found = found._replace(violation=unit * found.violation)
        return _Checked(splice, conic, answer, found, unit**2 * found.gap)


def _limits(parts: Parts) -> tuple[float, float]:
    """The optimality that spares a quick answer another try, and that which passes the check."""
    if parts.piece.conic.cones.psd:
        return _STALLED, _STALLED
    if parts.extension is not None and parts.extension.degenerate:
        return OPTIMALITY, _STALLED
    return OPTIMALITY / 10, OPTIMALITY


def _within_reach(engine: Engine, conic: Conic, care: int) -> Answer:
    """Pull far limits in, and let them out again if one of them binds."""
    rows = slice(conic.cones.zero, conic.cones.linear)
    if not conic.cones.nonneg or conic.b[rows].max() <= _FAR:
        return engine.solve(conic, care)
    sizes = np.abs(conic.b)
    sizes[rows] = np.maximum(-conic.b[rows], 0)
    reach, far = _FAR * max(1.0, sizes.max()), np.zeros(len(sizes), bool)
    for more in (True, True, False):
        far[rows] = conic.b[rows] > reach
        b = np.where(far, reach, conic.b)
        try:
            answer = engine.solve(replace(conic, b=b), care)
        except SolverError:
            if not (more and far.any()):
                raise
        else:
            if not (conic.A @ answer.y > reach / 2)[far].any():
                break
        reach *= _FAR
    return answer._replace(z=np.where(far, 0, answer.z))


def _solution(name: str, parts: Parts, origin: Floats, best: _Checked, iterations: int) -> Solution:
    answer, found, extension = best.answer, best.certificate, parts.extension
    assert extension is not None
    x, piece, stated = origin + answer.y[: len(origin)], parts.piece, extension.stated
    inputs, duals, multipliers = best.splice.split(parts, origin, answer.y, answer.z)
    own = extension.unpack(inputs, duals)
    if stated.curved:  # and then a variable that bounds a residual may be slack
        penalty, residuals, _ = extension.evaluate(x, own)
        changed = {k: residuals[k] for k in piece.maps}
    else:
        penalty = piece.conic.objective(inputs)
        changed = {k: M @ inputs + m for k, (M, m) in piece.maps.items()}
    shifts = {k: r - extension.terms[k].residual(x) for k, r in changed.items()}
    objective = penalty + sum(
        extension.loss(t).weighted_cost(t.residual(x) + shifts.get(k, 0), extension.weights(t))
        for k, t in enumerate(parts.terms)
    )
    fault, status, optimality, gap = None, "optimal", found.optimality, best.gap
    if not optimality <= _limits(parts)[1]:
        fault = found.words + f" ({name} stopped with status '{answer.stop}')" * bool(answer.stop)
    if len(best.conic.integers):
        status, gap = answer.stop or status, max(gap, objective - answer.bound)
        optimality = max(optimality, gap / max(abs(objective), 1))
    extended = Extended(
        x, objective, found.violation, optimality, gap, fault, status,
        shifts.get(0, np.zeros(len(parts.terms[0].b))), own, stated.duals(), stated.prices(),
    )  # fmt: skip
    variables = stated.variables()
    return Solution(x, iterations, multipliers, variables=variables, extended=extended)
