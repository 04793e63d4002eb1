"""Words for a fit that failed or is absurd: the worst meters, and the likely mistake."""

from collections.abc import Iterator

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.errors import listing
from ssopt.estimators.fit import Fit
from ssopt.estimators.starts import rough_fit
from ssopt.formulation.losses import Quadratic
from ssopt.models.base import GridModel, Model
from ssopt.models.meters import AT_BUS
from ssopt.models.pmu import PMUModel

# Residuals of fewer sigmas than this, typically, count as a fit.
_FITS = 4.0


def is_absurd(fit: Fit) -> bool:
    """Whether the residuals are far beyond noise.

    A robust loss expects a few gross errors, and so does a stream of phasors.
    """
    term, window = fit.program.terms[0], fit.window
    present = int(np.count_nonzero(term.weights != 0))
    if type(term.loss) is Quadratic:
        limit = 100 + 10 * max(present - window.n, 0)
        if 2 * fit.check.objective <= limit or _squares(fit)[0] <= limit:
            return False
        if not isinstance(window.model, PMUModel):
            return True
    wild = np.count_nonzero(np.abs(fit.residual) * term.weights > 10)
    return bool(wild > max(3, 0.1 * present))


def _squares(fit: Fit) -> tuple[float, int]:
    r = fit.residual[fit.program.terms[0].weights > 0]
    return float(r @ r), max(len(r) - fit.window.n, 0)


def complaint(fit: Fit) -> str:
    window, (squares, degrees) = fit.window, _squares(fit)
    return (
        f"The fit converged, but its squared residuals sum to {squares:.3g} on about {degrees} "
        f"degrees of freedom. "
        + describe(window.model, window.frames[-1].z, fit.solution.x[-window.n :])
    )


def describe(model: Model, z: Floats, x: Floats) -> str:
    """The largest residuals at x, and a likely cause if one shows."""
    rows = model._linearise(z, x)
    r = (rows.b - rows.A @ x) * rows.present
    worst = listing(f"{model._label(i)} ({r[i]:+.3g})" for i in np.argsort(-np.abs(r))[:5])
    text = f"The largest residuals, in sigmas: {worst}."
    if isinstance(model, GridModel):
        here, alone = _typical(r, z), _refit(model, z)
        if alone < min(_FITS, here / 3):
            return (
                f"{text} This frame's readings agree with each other, so look at what else holds "
                "the estimate: earlier frames and Q (has the state jumped?), x0, start or bounds."
            )
        for factor, cause in _mistakes(model, z):
            if _refit(model, z * factor) < min(_FITS, here / 3, alone / 3):
                return f"{text} Likely cause: {cause}. With that undone, the readings fit."
    return f"{text} Look for gross errors, wrong units or signs, or a wrong branch status."


def _typical(r: Floats, z: Floats) -> float:
    """The root mean square, with outliers trimmed so that they cannot hide a cause."""
    return float(np.sqrt(np.sum(np.minimum(r**2, 400)) / max(np.count_nonzero(~np.isnan(z)), 1)))


def _mistakes(model: GridModel, z: Floats) -> Iterator[tuple[Floats, str]]:
    """The factors on the readings that would undo each common mistake."""
    meters, net = model.meters, model.net
    power, angle = meters.of_type("p", "q") & ~np.isnan(z), meters.of_type("va", "ia")
    at_bus = meters.to_bus == AT_BUS
    suspects: list[tuple[Mask, float, str]] = [
        (power & at_bus, -1, "the injections have the opposite sign (generation is positive)"),
        (power & ~at_bus, -1, "the flows have the opposite sign (leaving `bus` is positive)"),
        (angle, np.pi / 180, "the angles are degrees given as radians"),
        (angle, 180 / np.pi, "the angles are radians given as degrees"),
        (meters.of_type("vm", "v_re", "v_im"), 3**0.5, "the voltages are phase to neutral"),
    ]
    # Any readings fit once they are shrunk to nothing, so these must first be too large.
    excess = np.median(np.abs(z[power])) / (net._live["pd"].abs().mean() or 1) if power.any() else 0
    for k in sorted(k for k in {100.0, net.base_mva, 1000.0} if 1 < k < 10 * excess):
        cause = f"the powers are {k:g} times too large (MW or kW given as per unit?)"
        suspects.append((power, 1 / k, cause))
    return ((np.where(rows, factor, 1.0), cause) for rows, factor, cause in suspects if rows.any())


def _refit(model: Model, z: Floats) -> float:
    fit = rough_fit(model, z)
    return np.inf if fit is None else _typical(fit.residual * fit.weights, z)
