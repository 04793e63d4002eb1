"""Words for a fit that failed or is absurd: the worst meters, and the likely mistake."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from ssopt.arrays import Floats, Mask
from ssopt.errors import either, listing
from ssopt.estimators.fit import Fit
from ssopt.estimators.quick import reweighted_fit, rough_fit
from ssopt.estimators.uncertainty import degrees_of_freedom
from ssopt.formulation.losses import Quadratic
from ssopt.models.base import GridModel, Model
from ssopt.models.meters import AT_BUS
from ssopt.models.pmu import PMUModel

_GROSS = 5.0  # sigmas
# The share of the readings that may be gross errors, in a frame that is otherwise in order.
_FEW = 0.1
_CHANCE = 1e-4


def is_absurd(fit: Fit) -> bool:
    """Whether the residuals are far beyond noise.

    A robust loss expects a few gross errors, and so does a stream of phasors.
    """
    term, window = fit.program.terms[0], fit.window
    present = int(np.count_nonzero(term.weights != 0))
    if type(term.loss) is Quadratic:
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
        errors, here = _gross_errors(model, z), np.count_nonzero(np.abs(r) > _GROSS)
        if (found := _cause(model, z, errors)) is not None:
            return f"{text} {found}"
        if 3 * errors < here and not _spread_by_least_squares(model, z, r):
            holds = either("Q (has the state jumped?), x0, start or bounds", "--q, or --start")
            return (
                f"{text} This frame's readings agree with each other, so look at what else holds "
                f"the estimate: earlier frames and {holds}."
            )
    return f"{text} Look for gross errors, wrong units or signs, or a wrong branch status."


def _spread_by_least_squares(model: Model, z: Floats, r: Floats) -> bool:
    """Whether a fit of this frame alone has residuals much like these."""
    fit = rough_fit(model, z)
    return fit is not None and float(r @ r) < 3 * _squares(fit)


def _cause(model: GridModel, z: Floats, errors: float) -> str | None:
    """The one common mistake that accounts for the readings, if there is one.

    Undoing it must leave a fit that passes the chi-square test, and it must spare the blame on
    more meters than it takes to explain the readings as they are: `errors`.
    """
    found = []
    for undone, words, shrinks in _mistakes(model, z) if errors else ():
        left = _gross_errors(model, undone, wild=False)
        # Readings shrunk to nothing fit any grid, so that says little against a few bad meters.
        if 2 * left < errors - (2 if shrinks else 0) and left <= _FEW * np.isfinite(z).sum():
            found.append((left, words))
    if not found:
        return None
    least = min(found)[0]
    words = ", or ".join(words for left, words in found if left == least)
    but = f", but for {least:g} gross error{'s' * (least > 1)}" if least else ""
    return f"Likely cause: {words}. With that undone, the readings fit{but}."


def _gross_errors(model: Model, z: Floats, wild: bool = True) -> float:
    """How many readings must go for the rest to fit; infinite if that takes more than a few.

    Only if they may be `wild` is it worth going on when least squares does not converge.
    """
    most, z = max(1, int(_FEW * np.count_nonzero(~np.isnan(z)))), z.copy()
    count, fit = 0, rough_fit(model, z)
    if fit is None or not _passes(fit):
        if (fit is None and not wild) or (fit := reweighted_fit(model, z)) is None:
            return np.inf
        size = np.abs(fit.residual) * fit.program.terms[0].weights
        count = min(max(1, int(np.count_nonzero(size > _GROSS))), most)
        z[np.argsort(-size)[:count]] = np.nan
        fit = rough_fit(model, z, fit.solution.x)
    return count if fit is not None and _passes(fit) else np.inf


def _passes(fit: Fit) -> bool:
    """A chi-square test, which allows for sigmas that are a third too small."""
    degrees = degrees_of_freedom(fit)
    plausible = fit.window.model._implausible(fit.solution.x) is None
    return plausible and degrees > 0 and _squares(fit) <= 2 * chdtri(degrees, _CHANCE)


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
    # Powers that are said to be too large must first be so, beside the case's own loads.
    loads = net._live["pd"].abs()
    usual = loads[loads > 0].median() if loads.any() else np.nan
    excess = np.quantile(np.abs(z[power]), 0.75) / usual if power.any() else 0
    for k in sorted(k for k in {100.0, net.base_mva, 1000.0} if k > 1 and not excess < k**0.5):
        words = f"the powers are {k:g} times too large (MW or kW given as per unit?)"
        factors.append((power, 1 / k, words))
    for rows, factor, words in factors:
        if rows.any():
            yield np.where(rows, factor * z, z), words, 0 < factor < 1
    if (drawn := _shunt_powers(model, z)).any():
        words = "the injections include the shunt, which belongs to the network and not to them"
        yield z + drawn, words, False


def _shunt_powers(model: GridModel, z: Floats) -> Floats:
    """What the shunt at each injection meter's bus draws."""
    meters, buses, at = model.meters, model.net._live, model._places.bus
    each = np.select(
        [meters.of_type("p"), meters.of_type("q")],
        [buses["gs"].to_numpy()[at], -buses["bs"].to_numpy()[at]],
    ) * (meters.to_bus == AT_BUS)
    if not each.any():
        return each
    # The voltages come from the other readings, if they can.
    fit = rough_fit(model, np.where(each != 0, np.nan, z)) or rough_fit(model, z + each)
    return each if fit is None else each * np.abs(model.phasors(fit.solution.x))[at] ** 2
