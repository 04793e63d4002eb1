"""A window's relaxed program, and the voltages from its answer."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, compact, scale_rows, stacked
from ssopt.errors import InputError
from ssopt.fitting.window import Frame
from ssopt.formulation.compiled import Compiled
from ssopt.formulation.extension import Extender
from ssopt.formulation.losses import Loss
from ssopt.formulation.program import Program
from ssopt.formulation.setting import Setting
from ssopt.formulation.terms import Constraints, Term
from ssopt.grid.network import Network
from ssopt.linalg.selected_inverse import factored
from ssopt.models.base import Model
from ssopt.relaxation.lifting import Kind, Lifting
from ssopt.solvers.base import Solution
from ssopt.solvers.handover import Relay

# A magnitude's ceiling is so many times its reading, and so many sigmas more. A voltage counts as
# at least 1 p.u. Where the answer lies above it, the ceiling is raised, for so many rounds.
_VOLTAGE, _CURRENT, _SIGMAS, _ROUNDS = 1.1, 1.2, 5.0, 4
_VAGUE = 1e-2  # the weight of no load, against the readings, in the point that solvers start from


class Relaxed(NamedTuple):
    """The `solution` is in the lifted unknowns, and `readings` are what its W reads.

    `x` is the model's state with W's diagonal, and angles that fit those of its entries.
    """

    program: Program
    solution: Solution
    x: Floats
    readings: Floats
    lower_bound: float
    lifting: Lifting


class Relaxer:
    def __init__(
        self,
        model: Model,
        kind: Kind,
        limits: Constraints | None = None,
        extend: Callable[[Any], None] | None = None,
    ) -> None:
        from ssopt.relaxation import cones

        products = model.products()
        if model.error_correlation is not None:
            raise InputError(
                "A relaxation takes no correlated errors: it would bound another cost."
            )
        assert isinstance(model.net, Network)
        self.model, self.lifting = model, Lifting(model.net, products, kind)
        m, self._squared = model.n_meters, products.squared[: model.n_meters]
        self._rows = self.lifting.rows[:m]
        self._voltages = self._squared & (np.diff(products.right.indptr)[:m] == 1)
        self._constraints = self._lifted(limits, self.lifting.rows[m:])
        function = cones.Cones(self.lifting, extend)
        once = extend is None or isinstance(extend, Compiled)
        self._extend = Extender(Compiled(function) if once else function, degenerate=True)
        self._idle = self.lifting.lifted(model.phasors(model.generic_state(0.0)))

    def _lifted(self, limits: Constraints | None, idle: Any) -> Constraints | None:
        """Limits on single magnitudes, and then the zero injections."""
        C, lower, upper = idle, np.zeros(idle.shape[0]), np.zeros(idle.shape[0])
        if limits is not None:
            model, at = self.model, limits.C.indices
            assert model.state_types is not None and model.state_positions is not None
            single = len(at) == len(limits.lower) and (limits.C.data == 1).all()
            if not single or (model.state_types[at] != "vm").any() or (limits.upper < 0).any():
                raise InputError(
                    "A relaxation has no angles, so it takes only bounds on vm. Give other "
                    "constraints on statement.W, through extend."
                )
            C = sp.vstack([self.lifting.squares[model.state_positions[at]], C], "csr")
            lower = np.r_[np.where(limits.lower > 0, limits.lower**2, -np.inf), lower]
            upper = np.r_[limits.upper**2, upper]
        return Constraints(compact(C), lower, upper) if len(lower) else None

    def _ceilings(self, frames: Sequence[Frame], sizes: Floats | float = 0.0) -> Floats:
        z, sigma = np.fmax([f.z for f in frames], sizes), np.array([f.model.sigma for f in frames])
        return np.where(self._voltages, _VOLTAGE * np.maximum(z, 1), _CURRENT * z) + _SIGMAS * sigma

    def program(
        self, frames: Sequence[Frame], loss: Loss, ceilings: Floats | None = None
    ) -> Program:
        """A magnitude v with the reading z has the residual (z^2 - v^2) / (z + ceiling).

        That is linear in W, and under the ceiling never larger than z - v, so no cost is too high.
        """
        ceilings = self._ceilings(frames) if ceilings is None else ceilings
        blocks, targets = [], []
        for frame, ceiling in zip(frames, ceilings, strict=True):
            z, squared = np.nan_to_num(frame.z), self._squared
            z = np.where(squared, np.maximum(z, 0), z)
            scale = 1 / frame.model.sigma / np.where(squared, z + ceiling, 1)
            blocks.append(scale_rows(self._rows, scale))
            targets.append(scale * np.where(squared, z**2, z))
        present = 1.0 - np.isnan([frame.z for frame in frames]).ravel()
        term = Term("measurement", loss, stacked(blocks), np.concatenate(targets), present)
        setting = Setting(self._idle, [frame.z for frame in frames], [slice(None)] * len(frames))
        terms, extension = self._extend([term], setting)
        return Program(terms, self._constraints, extension)

    def solve(self, relay: Relay, frames: Sequence[Frame], loss: Loss) -> Relaxed:
        ceilings, n = self._ceilings(frames), self.lifting.size
        for _ in range(_ROUNDS):
            program = self.program(frames, loss, ceilings)
            term = program.terms[0]
            rows = [term.A, sp.eye_array(n, format="csr")]
            near = factored(rows, np.r_[term.weights, np.full(n, _VAGUE)])
            start = near.fit(np.r_[term.b, self._idle])
            solution, verdict = relay.certify(program, relay.attempt(program, start))
            sizes = np.sqrt(np.abs(self._rows @ solution.x)) * self._squared
            if not (over := (sizes > ceilings) & (term.weights > 0).reshape(len(frames), -1)).any():
                break
            ceilings = np.where(over, self._ceilings(frames, sizes), ceilings)
        x = self.model.state(self.lifting.voltages(solution.x))
        # What the solver has left undone, it has not proved.
        gap = 0.0 if solution.extended is None else solution.extended.gap
        gap += max(verdict.optimality, 1e-9) * max(abs(verdict.objective), len(term.b) ** 0.5)
        readings = np.where(self._squared, sizes, self._rows @ solution.x)
        return Relaxed(program, solution, x, readings, verdict.objective - gap, self.lifting)
