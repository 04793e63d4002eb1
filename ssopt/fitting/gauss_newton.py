"""A nonlinear model, as a sequence of linearised programs."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ssopt.arrays import Floats, largest, same_values
from ssopt.errors import SolverError
from ssopt.fitting.fit import Fit
from ssopt.fitting.point import Point, Prices
from ssopt.fitting.reweighting import Lookahead, reweighted
from ssopt.fitting.steps import (
    FAST,
    SHORT,
    Damping,
    MoveLimits,
    backtrack,
    correction,
    extrapolation,
)
from ssopt.fitting.stopping import Stop
from ssopt.fitting.window import Window
from ssopt.formulation.losses import Loss
from ssopt.formulation.program import Program
from ssopt.linalg.factor import RankError
from ssopt.solvers.base import Solution
from ssopt.solvers.check import Check
from ssopt.solvers.handover import Relay

_BOLD_STEPS = 6
_USUAL = 10  # iterations, after which each answer is checked too
_WILD = 0.5  # per unit or radians: such a step may be the solver's error, and is checked
_LEAST_NOISE = 1e-4  # sigmas, since exact readings leave none
_STUCK = 0.99  # of the last step
# A step is corrected if it is so many tolerances long, and yet close enough for its factor to last.
_FAR, _CLOSE = 100, 0.03
_FITTING = 2.0  # sigmas, as a root mean square
_NEAR = 1e-3  # a step whose square, the error of the linearisation, is within the tolerance


class Stalled(SolverError):
    """Gauss-Newton gave up at `x`, after the steps in `history`, with no solver at fault."""

    def __init__(self, message: str, x: Floats, history: list[dict[str, float]]) -> None:
        super().__init__(message)
        self.x, self.history = x, history


def gauss_newton(
    relay: Relay,
    window: Window,
    loss: Loss,
    start: Solution,
    stop: Stop,
    *,
    warm: bool = False,
    reweighting: bool = False,
    only_a_start: bool = False,
) -> Fit:
    """Step until no state changes any more, halving a step that raises the cost.

    With `reweighting`, each linearisation renews the weights too. A `warm` start is close
    enough for the solver to try the factor it has.
    """
    point, previous = Point.at(window, loss, start), np.zeros_like(start.x)
    stop, history = stop.on(window.layout), list[dict[str, float]]()
    rough, careful, last, region, bold_from = warm, False, np.inf, MoveLimits(), 1
    lookahead = Lookahead(point.program.terms[0].loss) if reweighting else None
    failure: SolverError | None = None
    opening, damping = point.residual, Damping()
    for iteration in range(1, stop.limit + 1):
        x, ahead = point.x, None if lookahead is None else lookahead(point.residual)
        try:
            solved = damping.added(_subproblem(window, point, ahead), x)
            solved, solution = _attempt(relay, solved, x, region, rough)
        except RankError:
            if iteration == 1:
                raise
            why = f"In iteration {iteration}, the Jacobian lost rank."
            raise Stalled(why, x, history) from None
        if careful or iteration > _USUAL * (1 + reweighting) or stop.stride(solution.x - x) > _WILD:
            try:
                solution, failure = relay.certify(solved, solution)[0], None
            except SolverError as error:  # which matters only if the iteration fails for it
                failure = error
        step, session, point = solution.x - x, relay.session, point.comparable_with(solution)
        if stop.per_unit is not True:
            noise = (2 * abs(point.cost) / len(point.residual)) ** 0.5
            stop = replace(stop, noise=min(max(noise, _LEAST_NOISE), 1.0))
        units = stop.units(session, solved, x)
        size, longest = largest(np.abs(step / units)), largest(np.abs(step))
        done = stop.reached(session, solved, x, step, previous)
        # A grid's Jacobian keeps its scale. Another's may be quite different by now.
        if stop.per_unit is not True and (iteration % _USUAL == 0 or (done and not warm)):
            session.forget_spread(solved)
            done = stop.reached(session, solved, x, step, previous)
        gain = np.inf if done or reweighting else _gain(solved, point, solution)
        # Straight pieces let x be as good as the answer, however far off that is.
        if gain <= point.indifference / 100 and point.breach(Prices()) <= 1e-9:
            solution, size, longest, done = point.in_place_of(solution), 0.0, 0.0, True
        elif not done and size > _STUCK * last:
            # The steps are noise, or go to and fro between two corners of an all but flat optimum.
            lost = point.rounding(Prices.of(point.program, solution))
            between = gain <= point.indifference + lost and size < _NEAR
            done = between or stop.negligible(session, solved, x, step)
        # Re-weighting, move limits and folds converge only linearly, and may end still creeping.
        near = size < _NEAR
        creeping = near if reweighting else (near or region.radius is not None) and _level(history)
        if done or (iteration == stop.limit and creeping):
            final, verdict = solution, Check(point.cost, np.nan, np.nan)
            if not only_a_start:
                final, verdict = relay.certify(solved, solution, rough)
            mended = final.x - solution.x
            if final is solution or not done or stop.negligible(relay.session, solved, x, mended):
                history.append({"step": longest, "length": 1.0, "objective": point.cost})
                status = "optimal" if done else "iteration limit"
                return Fit(window, point.program, solved, final, verdict, status, history, opening)
            # Only the solver's error made the step look small.
            solution, step, careful = final, final.x - x, True
            size, longest = largest(np.abs(step / units)), largest(np.abs(step))

        length = np.pi / max(stride := stop.stride(step), np.pi)
        plain = point.program.constraints is None and point.program.extension is None
        if iteration > 3 and plain and point.program.terms[0].loss.form == "quadratic":
            length *= extrapolation(step / units, previous / units)
        fast = size <= FAST * last and not careful
        latest: Floats = step
        if fast and length == 1 and not reweighting and _FAR * stop.tolerance < size < _CLOSE:
            more = correction(session, window, solved, solution.x)
            if more is not None and largest(np.abs(more / units)) <= FAST * size:
                solution, latest = replace(solution, x=solution.x + more), more
                # From a start that fits within the noise, the factor is as good as a last frame's.
                rough = rough or 2 * point.cost < _FITTING**2 * len(point.residual)
        point, length = backtrack(window, loss, point, solution, length, size)
        if length <= SHORT:
            careful = True
            if iteration >= bold_from and stride < np.pi:
                point, length = _boldly(
                    relay, window, loss, solution, point, length, reweighting, stop
                )
                bold_from = iteration if length == 1 else 2 * iteration + 2
                region = MoveLimits() if length == 1 else region
        if lookahead is not None and (length < 1 or iteration > stop.limit // 4):
            lookahead.active = False
        history.append({"step": longest, "length": length, "objective": point.cost})
        if not np.isfinite(point.cost):
            raise Stalled("The cost is not finite.", x, history)
        if _has_straight_pieces(solved):
            region.update(step, length, units)
        elif iteration > 2:
            damping.update(solved, step, length, units)
        # With equalities, a factor is dear, and tests for itself whether it still serves.
        held = solved.constraints
        lasts = _CLOSE if held is not None and same_values(held.lower, held.upper) else _NEAR
        rough = length == 1 and fast and (rough or size < lasts)
        last = size if latest is step else largest(np.abs(latest / units))
        previous = latest * (length == 1)
    raise failure or Stalled(f"It did not converge in {stop.limit} iterations.", point.x, history)


def _boldly(
    relay: Relay,
    window: Window,
    loss: Loss,
    target: Solution,
    cautious: Point,
    length: float,
    reweighting: bool,
    stop: Stop,
) -> tuple[Point, float]:
    """Where a few full steps lead, if that beats the cautious point (Chamberlain et al., 1982).

    Along a stiff branch, a good step raises the cost by its second-order error, which the next
    step takes away. Halving would creep instead.
    """
    prices = Prices.of(cautious.program, target)
    with suppress(SolverError, RankError):
        for _ in range(_BOLD_STEPS):
            point = Point.at(window, loss, target)
            if point.merit(prices) < cautious.merit(prices):
                return point, 1.0
            # These residuals are no outliers, so they keep the weights that they had.
            program = _subproblem(window, point, cautious.residual if reweighting else None)
            target = relay.attempt(program, point.x, alone=True)
            if not stop.stride(target.x - point.x) < np.pi:
                break
    return Point.at(window, loss, cautious.solution), length


def _level(history: list[dict[str, float]]) -> bool:
    """Whether the last ten iterations have gained next to nothing."""
    return len(history) > 9 and history[-10]["objective"] < history[-1]["objective"] + 1e-3


def _subproblem(window: Window, point: Point, ahead: Floats | None) -> Program:
    """The convex program at this point, re-weighted for the residuals `ahead` if there are any."""
    program = point.program if ahead is None else reweighted(point.program, point.residual, ahead)
    first = program.terms[0]
    if first.loss.form not in ("quadratic", "huber"):
        return program
    weights = first.weights
    if first.loss.form == "huber":
        weights = weights * first.loss.reliance(point.residual)
    bend = window.curvature(point.x, weights)
    return program if bend is None else replace(program, terms=(*program.terms, bend))


def _attempt(
    relay: Relay, program: Program, x: Floats, region: MoveLimits, rough: bool
) -> tuple[Program, Solution]:
    if region.radius is not None:
        boxed = region.around(program, x)
        with suppress(SolverError):  # the region may be too small to meet the equalities
            return boxed, relay.attempt(boxed, x, alone=True)
    return program, relay.attempt(program, x, rough)


def _has_straight_pieces(program: Program) -> bool:
    if program.terms[0].loss.form != "quadratic":
        return True
    if (extension := program.extension) is None:
        return False
    replaced = extension.loss(program.terms[0]).form != "quadratic"
    return replaced or "inequalities" in extension.piece.conic.needs


def _gain(solved: Program, point: Point, solution: Solution) -> float:
    """What the step saves, for a loss with straight pieces."""
    if not _has_straight_pieces(solved):
        return np.inf
    if (extended := solution.extended) is None:
        return abs(point.cost - solved.objective(solution.x))
    return max(abs(point.cost - extended.objective) - extended.gap, 0.0)
