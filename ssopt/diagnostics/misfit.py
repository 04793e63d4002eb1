"""Words for a fit that failed or is absurd: the worst meters, and the likely mistake."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.errors import SolverError, either, listing
from ssopt.fitting.fit import Fit
from ssopt.fitting.quick import reweighted_fit, rough_fit
from ssopt.fitting.uncertainty import degrees_of_freedom
from ssopt.grid.power_flow import solve_voltages
from ssopt.models.balanced.pmu import PMUModel
from ssopt.models.base import GridModel, Model
from ssopt.models.meters import AT_BUS

_GROSS = 5.0  # sigmas
# The share of the readings that may be gross errors, in a frame that is otherwise in order.
_FEW = 0.1
# Residuals of so many sigmas are plain noise, and so many still count as a fit: sigmas are often
# too small, and a DC model is never right.
_NOISE, _FITS = 1.5, 4.0


def is_absurd(fit: Fit) -> bool:
    """Whether the residuals are far beyond noise.

    A robust loss expects a few gross errors, and so does a stream of phasors.
    """
    term, window = fit.program.terms[0], fit.window
    present = int(np.count_nonzero(term.weights != 0))
    if term.loss.form == "quadratic":
        limit = 100 + 10 * max(present - window.n, 0)
        if 2 * fit.check.objective <= limit or _squares(fit) <= limit:
            return False
        if not isinstance(window.model, PMUModel):
            return True
    wild = np.count_nonzero(np.abs(fit.residual) * term.weights > 10)
    return bool(wild > max(3, _FEW * present))


def _squares(fit: Fit) -> float:
    return float(fit.program.terms[0].weights @ fit.residual**2)


def complaint(fit: Fit) -> str:
    window = fit.window
    if window.arrival is None and fit.program.extension is None:
        count = f"on {degrees_of_freedom(fit)} degrees of freedom"
    else:
        count = f"over {np.count_nonzero(fit.program.terms[0].weights)} readings"
    return (
        f"The fit converged, but its squared residuals sum to {_squares(fit):.3g} {count}. "
        + describe(window.model, window.frames[-1].z, fit.solution.x[-window.n :])
    )


def describe(model: Model, z: Floats, x: Floats) -> str:
    """The largest residuals at x, and a likely cause if one shows."""
    rows = model._linearise(z, x)
    r = (rows.b - rows.A @ x) * rows.present
    worst = listing(f"{model._label(i)} ({r[i]:+.3g})" for i in np.argsort(-np.abs(r))[:5])
    text = f"The largest residuals, in sigmas: {worst}."
    if isinstance(model, GridModel):
        plain = rough_fit(model, z)
        given = _explained(model, z, plain, wild=True)
        if (found := _cause(model, z, given)) is not None:
            return f"{text} {found}"
        if plain is not None and given.errors < np.inf and r @ r > 3 * max(_squares(plain), len(r)):
            holds = either("Q (has the state jumped?), x0, start or bounds", "--q, or --start")
            return (
                f"{text} This frame's readings agree with each other, so look at what else holds "
                f"the estimate: earlier frames and {holds}."
            )
    return f"{text} Look for gross errors, wrong units or signs, or a wrong branch status."


class _Explanation(NamedTuple):
    """How many readings must go for the rest to fit, and the rest's typical residual."""

    errors: float = np.inf
    misfit: float = np.inf


def _explained(model: Model, z: Floats, fit: Fit | None, wild: bool = False) -> _Explanation:
    """From the least-squares fit. If there is none, only `wild` readings are worth looking for."""
    if (misfit := _misfit(fit)) <= _NOISE:
        return _Explanation(0, misfit)
    plain = _Explanation(0, misfit) if misfit <= _FITS else _Explanation()
    if (fit is None and not wild) or (robust := reweighted_fit(model, z)) is None:
        return plain
    size = np.abs(robust.residual) * robust.program.terms[0].weights
    most = max(1, int(_FEW * np.isfinite(z).sum()))
    count, z = min(int(np.count_nonzero(size > _GROSS)), most), z.copy()
    z[np.argsort(-size)[:count]] = np.nan
    rest = _misfit(rough_fit(model, z, robust.solution.x))
    return _Explanation(count, rest) if rest <= min(_FITS, misfit / 2) else plain


def _misfit(fit: Fit | None) -> float:
    if fit is None or fit.window.model._implausible(fit.solution.x) is not None:
        return np.inf
    return (_squares(fit) / degrees) ** 0.5 if (degrees := degrees_of_freedom(fit)) > 0 else np.inf


def _cause(model: GridModel, z: Floats, given: _Explanation) -> str | None:
    """The common mistake that accounts for the readings better than a few bad meters do."""
    found = []
    for undone, words, shrinks in _mistakes(model, z):
        left = _explained(model, undone, rough_fit(model, undone))
        # Readings shrunk to nothing fit any grid, so that says little against a few bad meters.
        fewer = 2 * left.errors < given.errors - (2 if shrinks else 0)
        closer = left.errors <= given.errors and 2 * left.misfit < given.misfit > _NOISE
        if (fewer or closer) and left.errors <= _FEW * np.isfinite(z).sum():
            found.append((left, words))
    if not found:
        return None
    best = min(found)[0]
    words = ", or ".join(
        words for left, words in found if left <= (best.errors, 1.1 * max(best.misfit, 1))
    )
    but = f", but for {best.errors:g} gross error{'s' * (best.errors > 1)}" if best.errors else ""
    return f"Likely cause: {words}. With that undone, the readings fit{but}."


def _mistakes(model: GridModel, z: Floats) -> Iterator[tuple[Floats, str, bool]]:
    """The readings with each common mistake undone, its name, and whether that shrinks them."""
    meters, net = model.meters, model.net
    power, angle = meters.of_type("p", "q") & ~np.isnan(z), meters.of_type("va", "ia")
    at_bus = meters.to_bus == AT_BUS
    factors: list[tuple[Mask, float, str]] = [
        (power & at_bus, -1, "the injections have the opposite sign (generation is positive)"),
        (power & ~at_bus, -1, "the flows have the opposite sign (leaving `bus` is positive)"),
        (angle, np.pi / 180, "the angles are degrees given as radians"),
        (angle, 180 / np.pi, "the angles are radians given as degrees"),
        (meters.of_type("vm", "v_re", "v_im"), 3**0.5, "the voltages are phase to neutral"),
    ]
    if (power & at_bus).any() and (power & ~at_bus).any():
        factors.append((power, -1, "all powers have the opposite sign (generation is positive)"))
    # Powers that are said to be too large must first be so, beside the case's own.
    excess = _excess(model, z, power) if power.any() else 0
    # Any factor that is too large fits as well, so only the one nearest to that is tried.
    likely = excess if excess > 0 else net.base_mva
    k = min(net.base_mva, 100.0, 1000.0, 1000 * net.base_mva, key=lambda k: abs(np.log(k / likely)))
    if k > 1 and not excess < k**0.5:
        words = f"the powers are {k:g} times too large (MW or kW given as per unit?)"
        factors.append((power, 1 / k, words))
    for rows, factor, words in factors:
        if rows.any():
            yield np.where(rows, factor * z, z), words, 0 < factor < 1
    if (drawn := _shunt_powers(model, z)).any():
        words = "the injections include the shunt, which belongs to the network and not to them"
        yield z + drawn, words, False


def _excess(model: GridModel, z: Floats, power: Mask) -> float:
    """The size of the powers over that in the case's own power flow; NaN if it has no load."""
    if not model.net.live_buses["pd"].any():
        return np.nan
    try:
        with warnings.catch_warnings(action="ignore"):
            usual = model.measure(model.state(solve_voltages(model.net)))[power]
    except SolverError:
        usual = model.net.live_buses["pd"].to_numpy()
    return float(np.quantile(np.abs(z[power]), 0.75) / (np.quantile(np.abs(usual), 0.75) or np.nan))


def _shunt_powers(model: GridModel, z: Floats) -> Floats:
    """What the shunt at each injection meter's bus draws."""
    meters, buses, at = model.meters, model.net.live_buses, model._places.bus
    each = np.select(
        [meters.of_type("p"), meters.of_type("q")],
        [buses["gs"].to_numpy()[at], -buses["bs"].to_numpy()[at]],
    ) * (meters.to_bus == AT_BUS)
    if not each.any():
        return each
    # The voltages come from the other readings, if they can.
    fit = rough_fit(model, np.where(each != 0, np.nan, z)) or rough_fit(model, z + each)
    return each if fit is None else each * np.abs(model.phasors(fit.solution.x))[at] ** 2
