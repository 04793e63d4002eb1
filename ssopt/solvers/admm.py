"""Our own ADMM: equations (22) to (24) of Chen (2017), with room for robust losses.

Write r = b - A x for a term's rows and r = -C x for the constraints'. Quadratic rows and
equalities stay in the x-update. Every other row gets a copy e of its r, and a scaled dual u:

    x <- argmin  sum(w r^2) / 2 over quadratic rows  +  sum(rho (r - e + u)^2) / 2 over the rest
    e <- prox(r + u)
    u <- u + r - e

On a constraint prox clips to the limits, and the paper's slack is tau = upper + e.
"""

import numpy as np

from ssopt.arrays import Floats, as_count, as_positive, shrink
from ssopt.errors import SolverError
from ssopt.formulation.program import Program
from ssopt.solvers.base import Solution, SystemSolver
from ssopt.solvers.slopes import proximal

_BESIDE = 1e-6  # sigmas


class ADMM(SystemSolver):
    """The reference solver, for any convex loss that gives its weight, with any constraints.

    rho        the penalty, as a multiple of each row's own scale
    adapt      now and then, raise rho on the rows that bind and lower it on the rest
    tolerance  on the primal residual (23) and the dual residual (24), in sigmas
    history    keep both residuals at each iteration, in `estimate.solver_history`
    """

    name = "admm"
    _forms = ("quadratic", "huber", "absolute", "weighted")

    def __init__(
        self,
        rho: float = 1.0,
        adapt: bool = True,
        tolerance: float = 1e-8,
        max_iterations: int = 20_000,
        history: bool = False,
    ) -> None:
        self._rho, self._adapt, self._history = as_positive(rho, "rho"), adapt, history
        self._tolerance = as_positive(tolerance, "tolerance")
        self._max_iterations = as_count(max_iterations, "max_iterations")

    def prepare(self, program: Program) -> None:
        super().prepare(program)
        self._warm: tuple[Floats, Floats, Floats] | None = None

    def solve(self, program: Program, start: Floats | None) -> Solution:
        system = self._system
        system.load(program)
        m, factor = system.m, system.factor
        kink, weighted = system.kinks(), system.weighted_terms()
        for _, rows in weighted:
            kink[rows] = 1  # only so that they are split
        absolute, a = 1.0 * (kink == 0), np.where(kink == 0, 1.0, kink)
        split = system.stack(1.0 * (np.isfinite(a) & (system.w > 0)), 1.0 * ~system.equal) > 0
        exact, b = system.weights == np.inf, system.stack(system.b)
        scale = system.stack(system.w, np.where(system.equal, system.exact, system.stiffness))
        units = system.stack(np.ones(m), np.sqrt(system.stiffness))

        x, dual, gain = self._warm or (np.zeros(system.n), np.zeros(len(b)), np.ones(len(b)))
        if start is not None:
            x = start
        elif self._warm is None or split[:m].any():  # for new readings, least squares is nearer
            x, dual, gain = system.rough_optimum(), np.zeros(len(b)), np.ones(len(b))
        self._warm = None
        r = b - system.A @ x
        rounding, size = system.rounding(x) / 5, system.noise(np.abs(r[:m]).mean())
        base = self._rho * system.stack(np.where(absolute, 1 / size, 1.0), 1.0)

        def prox(v: Floats, rho: Floats) -> Floats:
            # Huber's and the absolute loss both pull by at most a / rho.
            pull = np.clip(v[:m] / (1 + rho[:m] * (1 - absolute)), -a / rho[:m], a / rho[:m])
            for loss, rows in weighted:
                pull[rows] = v[rows] - proximal(loss.slope, v[rows], 1 / rho[rows])
            e = system.stack(v[:m] - pull, np.clip(v[m:], -system.upper, -system.lower))
            return np.where(split | exact, e, 0.0)

        rho, history, review = base * gain, [], 10
        u = dual / rho * split
        e = prox(r + u, rho)
        h = scale * np.where(split, rho, 1.0)
        for iteration in range(1, self._max_iterations + 1):
            factor.update(np.where(exact, np.inf, h))
            # It is solved for the change, to lose no digits.
            step, reactions = factor.solve_with_multipliers(h * (r - e + u))
            x = x + step
            r = b - system.A @ x
            before, e = e, prox(r + u, rho)
            gap = (r - e) * split
            u = u + gap

            primal = np.abs(shrink(gap, rounding) * units).max()  # (23)
            drift = system.At @ (h * shrink(e - before, rounding))
            dual_residual = np.abs(system.column_scale * drift).max()  # (24)
            if self._history:
                history.append({"primal": primal, "dual": dual_residual})
            if max(primal, dual_residual) <= self._tolerance * size:
                self._warm, y = (x, rho * u, gain), h * u
                y[exact] = -reactions
                return Solution(x, iteration, -y[m:], y[:m], history)

            if self._adapt and iteration == review:
                review += 10 + iteration // 10  # ever rarer, so that plain ADMM has the last word
                at_limit = (e[m:] == -system.upper) | (e[m:] == -system.lower)
                binds = system.stack(1.0 * (np.abs(e[:m]) <= kink), at_limit) > 0
                ceiling = system.stack(np.where(absolute, 1e4, 1.0), 1e4)
                for (
                    loss,
                    rows,
                ) in weighted:  # rho follows the curvature, endless at a kink
                    bend = (loss.slope(e[rows] + _BESIDE) - loss.slope(e[rows] - _BESIDE)) / _BESIDE
                    binds[rows], ceiling[rows] = bend / 2 > rho[rows], 1e4
                gain = np.clip(gain * np.where(binds, 2.0, 0.5), 1e-7, ceiling)
                u, rho = u * rho / (base * gain), base * gain
                h = scale * np.where(split, rho, 1.0)
        raise SolverError(
            f"admm did not converge in {self._max_iterations} iterations: the primal residual is "
            f"{primal:.1e} and the dual {dual_residual:.1e}."
        )
