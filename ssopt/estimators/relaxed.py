"""AC estimation as one convex program, which needs no start and bounds the cost."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, Mask
from ssopt.dynamics.process import Given
from ssopt.errors import InputError, option
from ssopt.estimators.estimate import Estimate
from ssopt.estimators.memory import Memory
from ssopt.estimators.options import Options, choice
from ssopt.estimators.recovery import Recovered, Recovery
from ssopt.estimators.static import MEstimator
from ssopt.fitting.fit import Fit
from ssopt.fitting.window import Window
from ssopt.formulation.losses import Loss, Quadratic, check_loss
from ssopt.formulation.program import Program
from ssopt.linalg.factor import RankError
from ssopt.linalg.rank import free_columns
from ssopt.models.base import Model
from ssopt.models.observing import determining_rows
from ssopt.relaxation.lifting import Kind
from ssopt.relaxation.relaxer import Relaxed, Relaxer
from ssopt.solvers.check import Check
from ssopt.solvers.handover import Relay

UNRELAXED = ("start", "constraints", "reweight_from", "tolerance", "max_iterations", "unobservable")


def _as_fit(window: Window, loss: Loss, relaxed: Relaxed, found: Recovered) -> Fit:
    """The cost and the breach are the voltages' own. The residuals, duals and proof are W's."""
    x, lifted, answer = found.x, relaxed.program.terms[0], relaxed.solution
    assert answer.extended is not None and relaxed.program.extension is not None
    program, proof = window.program(x, loss), answer.extended
    weights = relaxed.program.extension.weights(lifted)
    own, theirs = program.terms[0].residual(x), lifted.residual(answer.x)
    costs = (lifted.loss.weighted_cost(r + proof.shift, weights) for r in (own, theirs))
    objective, violation = proof.objective + next(costs) - next(costs), 0.0
    multipliers = answer.multipliers
    if (given := program.constraints) is not None and multipliers is not None:
        c = given.C @ x
        violation = max(0.0, np.max(given.lower - c), np.max(c - given.upper))
        bounds = 0 if window.assembler.limits is None else len(window.assembler.limits.lower)
        multipliers = multipliers * np.r_[2 * c[:bounds], np.ones(len(c) - bounds)]  # by vm
    if (extension := relaxed.program.extension).stated.additions.named.keys() != {"psd"}:
        rank_one = relaxed.lifting.lifted(window.model.phasors(x))
        violation = max(violation, extension.evaluate(rank_one, proof.own).breaches.max(initial=0))
    extended = replace(proof, shift=theirs + proof.shift - own)
    solution = replace(answer, x=x, multipliers=multipliers, extended=extended)
    terms = (replace(program.terms[0], loss=lifted.loss),)
    program = Program(terms, given, relaxed.program.extension)
    check = Check(objective, violation, proof.optimality)
    # Voltages can cost less than the bound only by breaking a constraint that W meets.
    status = "optimal" if found.close and objective >= relaxed.lower_bound else "inexact"
    return Fit(window, program, relaxed.program, solution, check, status, mirror=found.mirror)


class RelaxedEstimate(Estimate):
    """`objective` is the cost of its voltages, and no state can cost less than `lower_bound`."""

    def __init__(self, fit: Fit, relaxed: Relaxed) -> None:
        super().__init__(fit)
        self._relaxed, self.lower_bound = relaxed, relaxed.lower_bound

    @cached_property
    def blocks(self) -> pd.DataFrame:
        """Each block's `buses`, and its second eigenvalue over its first: 0 at rank one."""
        lifting, numbers = self._relaxed.lifting, self._relaxed.lifting.net.bus_numbers
        buses = [tuple(numbers[clique].tolist()) for clique in lifting.cliques]
        gaps = lifting.rank_gaps(self._relaxed.solution.x)
        return pd.DataFrame({"buses": buses, "rank_gap": gaps}).rename_axis("block")

    def _headline(self) -> str:
        return f"{super()._headline()}, lower bound {self.lower_bound:.6g}"


class Relaxation(MEstimator):
    """Fit W = V V* to an AC model's readings, asking only that W be positive semidefinite.

    kind      "socp" asks it of each branch; "sdp", which is tighter and slower, of each clique
    loss      any convex one; by default, least squares
    recovery  "fit" gives the voltages whose readings are nearest to those of W; "angles" takes
              W's diagonal, and fits the angles of its entries

    Its estimates also have `lower_bound` and `blocks`. Of `Estimator`'s options it takes `solver`,
    `solver_options`, `bounds` on vm, and `extend`, whose statement also has `W(buses, others)`.
    """

    def __init__(
        self,
        model: Model,
        kind: Kind = "socp",
        loss: Loss | None = None,
        window: int = 1,
        *,
        recovery: Literal["fit", "angles"] = "fit",
        **options: Unpack[Options],
    ) -> None:
        self.kind = choice("kind", kind, "socp", "sdp")
        self.recovery = choice("recovery", recovery, "fit", "angles")
        for name in (name for name in UNRELAXED if name in options):
            raise InputError(f"A relaxation takes no {option(name)}: see docs/relaxations.md.")
        if not check_loss(loss := Quadratic() if loss is None else loss).convex:
            raise InputError(
                f"A relaxation needs a convex loss, and {loss!r} is not. For that loss, use "
                'MEstimator(model, loss, start="relaxation").'
            )
        self._user_extend = options.pop("extend", None)
        if self._user_extend is not None and not callable(self._user_extend):
            raise InputError("extend must be a function of one argument, the Statement.")
        options["start"] = "flat"  # which only fills a frame's guess
        super().__init__(model, loss, window, **options)

    def _set_up(self) -> None:
        super()._set_up()
        self._relaxer = Relaxer(self.model, self.kind, self._limits, self._user_extend)
        self._recovery, self._observed = Recovery(self._assembler), np.ones(0, bool)

    def _new_relay(self, extend: Any, full_rank: bool) -> Relay:
        """The readings need not determine W, but only the voltages."""
        return super()._new_relay(self._user_extend, full_rank=False)

    def _program(self, z: Any, gap: float, sigma: Any, given: Given) -> Program:
        window = self._window(*self._receive(z, gap, sigma, given), given)
        return self._relaxer.program(window.frames, window.tiled(self.loss))

    def _solve(self, memory: Memory, window: Window) -> Estimate:
        present, loss = window.present, window.tiled(self.loss)
        if not np.array_equal(self._observed, present):
            if (free := free_columns(determining_rows(self.model, present)[0])).any():
                raise RankError(free)
            self._observed = present
        relaxed = self._relaxer.solve(self._relay, window.frames, loss)
        found = self._recovery(relaxed, list(window.frames))
        found = found if self.recovery == "fit" else found._replace(x=relaxed.x)
        return RelaxedEstimate(_as_fit(window, self.loss, relaxed, found), relaxed)

    def _unobservable_error(self, memory: Memory, free: Mask, z: Floats) -> Exception:
        error = super()._unobservable_error(memory, free, z)
        error.args = (str(error).split(", or estimate the rest")[0] + ".",)
        return error

    def __repr__(self) -> str:
        return super().__repr__().replace(":", f" ({self.kind}):", 1)
