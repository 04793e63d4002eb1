"""Convex losses by damped Newton steps, for any solver of quadratic programs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ssopt.arrays import Floats, largest
from ssopt.formulation.program import Program
from ssopt.solvers.base import Solution, SystemSolver
from ssopt.solvers.slopes import Slope, proximal

_MAX_STEPS = 200
# The least curvature of a row on the linear part, so that a flat optimum stays solvable. The
# first value spares the conditioning; the second is for the few directions that it holds back.
_DAMPING = 1e-4, 1e-7
_FULL_STEPS = 12
# Newton's method needs far fewer steps than this, unless the loss has a kink.
_SMOOTH_STEPS = 40
_ROUNDS = 40  # of the method of multipliers
_RESTING = 1e-2  # of the tolerance


class NewtonSolver(SystemSolver):
    """A quadratic program takes one step. A subclass says how a step is found."""

    _forms = ("quadratic", "huber", "weighted")
    _rough = _kinked = False

    def _step(self, h: Floats, y: Floats, c: Floats) -> tuple[Floats, Floats | None, int]:
        """Minimise sum(h (A dx)^2 / 2 - y (A dx)) with c + C dx within the limits.

        Returns dx, the multipliers and the iterations spent.
        """
        raise NotImplementedError

    def solve(self, program: Program, start: Floats | None) -> Solution:
        system = self._system
        system.load(program)
        c: Floats
        if start is None:
            r, c = system.b, np.zeros(len(system.lower))
        else:
            r, c = system.evaluate(start)
        iterate = (
            self._by_slopes if not system.quadratic and system.weighted_terms() else self._huber
        )
        if not system.quadratic and start is not None:
            return iterate(start, r, c)
        step, multipliers, iterations = self._step(system.w, system.weigh(r), c)
        if not system.quadratic:
            return iterate(step, *system.evaluate(step))
        return Solution(step if start is None else start + step, iterations, multipliers)

    def _approximate(self, program: Program, start: Floats | None) -> Solution:
        self._rough = True
        try:
            return self.solve(program, start)
        finally:
            self._rough = False

    def _huber(self, x: Floats, r: Floats, c: Floats, cheaply: bool = True) -> Solution:
        """Newton's method on the primal and the dual together (Hintermueller and Stadler, 2006).

        On the linear part the true curvature is zero, and plain Newton overshoots. Here a row's
        curvature fades only as its dual, the slope that the last step foresaw, reaches +-a.
        """
        system = self._system
        w, a, m, first = system.w, system.thresholds(), system.m, (x, r, c)
        tolerance, total, last = 1e-4 if self._rough else 1e-8, 0, np.inf
        slope, whole = partial(_clipped, a=a), r
        if refit := system.refit(anew=True) if self._refits() and cheaply else None:
            refit.start(r, _RESTING * tolerance)
            r, a = refit.r, a[: len(refit.r)]  # the other rows need no attention
        dual, damping, outer = np.zeros(len(r)), np.full(len(r), 1e-2), (np.abs(r) > a).nonzero()[0]
        multipliers, iterations = None, 1
        for count in range(_MAX_STEPS):
            far, damped = r[outer], damping[outer]
            edge = np.copysign(a[outer], far)
            curvature = np.maximum(1 - dual[outer] / edge, damped) * edge / far
            if refit is None:
                h, y = w.copy(), r.copy()
                h[outer] *= curvature
                y[outer] = edge
                step, multipliers, iterations = self._step(h, w * y, c)
                change = system.A @ step
                foreseen = (after := r - (d := change[:m])).copy()
                foreseen[outer] = edge - curvature * d[outer]
            elif found := refit.step(outer, curvature, edge):
                (step, d), after, foreseen = found, refit.r, refit.slopes()
            else:
                return self._huber(*first, cheaply=False)
            total, beyond = total + iterations, np.abs(after) > a
            # On any other row, the slope is the residual itself, as foreseen.
            rows = (beyond | (foreseen != after)).nonzero()[0]
            limits = a[rows]
            surprise = np.abs(w[rows] * (_clipped(after[rows], limits) - foreseen[rows]))
            most = largest(surprise) if len(rows) else 0.0
            size = min(1.0, largest(np.abs(edge if len(edge) else r)))
            if size < 1:
                size = min(1.0, largest(np.abs(_clipped(r, a))))
            if most <= tolerance * size or last / 2 < most <= 1e-6 * size:  # or rounding
                return Solution(x + step, total, multipliers)
            dual, last = foreseen, most
            dual[rows] = _clipped(dual[rows], limits)
            # A row is damped less only while that holds it back, and more if it flies too far.
            move = np.abs(d[outer] / far)
            held = np.abs(curvature * d[outer]) > tolerance * size / 10
            renewed = damped * np.maximum(3 * move, np.where(held, 0.03, 1.0))
            damping[outer] = np.minimum(np.maximum(renewed, _DAMPING[count >= 6]), 1)
            # One length for the whole grid holds every row back for the sake of the worst, so
            # full steps are faster. But only a line search is sure to end.
            length = 1.0
            if count >= _FULL_STEPS or not move.max(initial=0) < 30:
                whole, d = (system.evaluate(x)[0], system.A @ step) if refit else (r, d)
                length = line_search(_derivative(w * d, whole, d, slope))
            if length < 1:
                step, after = length * step, whole - length * d
                if refit:
                    refit.start(after, _RESTING * tolerance)
                    after = refit.r
                beyond = np.abs(after) > a
            if system.constrained:
                c = c + length * change[m:]
            x, r, outer = x + step, after, beyond.nonzero()[0]
        return Solution(x, total, multipliers)

    def _by_slopes(self, x: Floats, r: Floats, c: Floats) -> Solution:
        """A user's loss. If it has kinks, the method of multipliers rounds them off.

        Each round minimises Moreau's envelope of the loss, shifted by the last round's slopes.
        """
        system = self._system
        terms, a = system.weighted_terms(), system.thresholds()

        def slope(r: Floats) -> Floats:
            slopes = np.clip(r, -a, a)
            for loss, rows in terms:
                slopes[rows] = loss.slope(r[rows])
            return slopes

        def envelope(shift: Floats, t: float) -> Slope:
            return lambda r: (r + shift - proximal(slope, r + shift, t)) / t

        if not self._kinked:
            solution, converged = self._newton(x, slope, _SMOOTH_STEPS)
            if converged:
                return solution
            x, self._kinked = solution.x, True
        dual, t, total = np.zeros(system.m), 1.0, 0
        for _ in range(_ROUNDS):
            rounded = envelope(t * dual, t)
            solution = self._newton(x, rounded, _MAX_STEPS)[0]
            x, total, before = solution.x, total + solution.iterations, dual
            dual = rounded(system.evaluate(x)[0])
            if t * np.abs(system.w * (dual - before)).max() <= 1e-8:
                break
            t = max(t / 4, 1e-4)
        return replace(solution, iterations=total)

    def _newton(self, x: Floats, slope: Slope, limit: int) -> tuple[Solution, bool]:
        """Newton's method on a smooth loss. Where that is flat, a share of its secant stands in."""
        system = self._system
        w, damping, total = system.w, 1.0, 0
        r, c = system.evaluate(x)
        for count in range(limit):
            now, near, far = slope(r), 1e-6 * (1 + np.abs(r)), 1 + np.abs(r)
            secant = (slope(far) - slope(-far)) / (2 * far)
            least = damping * np.maximum(secant, 1e-3 * (secant.max() or 1.0) / far)
            curvature = np.maximum((slope(r + near) - now) / near, least)
            step, multipliers, iterations = self._step(w * curvature, w * now, c)
            total += iterations
            change = system.A @ step
            d = change[: system.m]
            foreseen = w * (now - curvature * d)
            if np.abs(w * slope(r - d) - foreseen).max() <= 1e-8 * min(1.0, np.abs(now).max()):
                return Solution(x + step, total, multipliers, foreseen), True
            # The first step makes the point feasible, whatever that costs.
            first = count == 0 and system.constrained
            length = 1.0 if first else line_search(_derivative(w * d, r, d, slope))
            damping = max(damping / 10, _DAMPING[1]) if length > 0.5 else min(3 * damping, 1.0)
            x, r, c = x + length * step, r - length * d, c + length * change[system.m :]
        return Solution(x, total, multipliers, foreseen), False


def _clipped(r: Floats, a: Floats) -> Floats:
    return np.minimum(np.maximum(r, -a), a)


def _derivative(wd: Floats, r: Floats, d: Floats, slope: Slope) -> Callable[[float], float]:
    return lambda t: -float(wd @ slope(r - t * d))


def line_search(derivative: Callable[[float], float], closeness: float = 0.1) -> float:
    """A step in (0, 1] near the minimum of a convex function, from its derivative."""
    low, high, at_high = 0.0, 1.0, derivative(1.0)
    if at_high <= 0:
        return 1.0
    at_low = first = derivative(0.0)
    if first >= 0:  # only rounding is left
        return 1.0
    for _ in range(60):
        width = high - low
        t = low + width * min(max(at_low / (at_low - at_high), 0.05), 0.95)
        at = derivative(t)
        if abs(at) <= -closeness * first:
            return t
        if at < 0:
            low, at_low, at_high = t, at, at_high / 2
        else:
            high, at_high, at_low = t, at, at_low / 2
    return high
