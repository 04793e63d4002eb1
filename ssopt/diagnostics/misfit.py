"""Words for a fit that failed or is absurd: the worst meters, and the likely mistake."""

from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import either, listing
from ssopt.fitting.fit import FEW, Fit
from ssopt.fitting.quick import alone, quick_fit, reweighted_fit
from ssopt.fitting.uncertainty import degrees_of_freedom
from ssopt.models.base import Model

_GROSS = 5.0  # sigmas
# Residuals of so many sigmas are plain noise, and so many still count as a fit: sigmas are often
# too small, and a DC model is never right.
_NOISE, _FITS = 1.5, 4.0


def complaint(fit: Fit) -> str:
    window = fit.window
    if window.arrival is None and fit.program.extension is None:
        count = f"on {degrees_of_freedom(fit)} degrees of freedom"
    else:
        count = f"over {np.count_nonzero(fit.program.terms[0].weights)} readings"
    return (
        f"The fit converged, but its squared residuals sum to {fit.squares:.3g} {count}. "
        + describe(window.model, window.frames[-1].z, fit.x)
    )


def likely_cause(model: Model, z: Floats) -> str | None:
    """A mistake of signs or units that accounts for the readings, if there is one."""
    return _cause(model, z, _explained(model, z, quick_fit(alone(model, z)), wild=True))


def describe(model: Model, z: Floats, x: Floats) -> str:
    """The largest residuals at x, and a likely cause if one shows."""
    rows = model.linearise(z, x)
    r = (rows.b - rows.A @ x) * rows.present
    worst = listing(f"{model.meter_label(i)} ({r[i]:+.3g})" for i in np.argsort(-np.abs(r))[:5])
    text = f"The largest residuals, in sigmas: {worst}."
    if model.net is None:
        return f"{text} Look for gross errors, sigmas that are too small, or a better start."
    plain = quick_fit(alone(model, z))
    given = _explained(model, z, plain, wild=True)
    if (found := _cause(model, z, given)) is not None:
        return f"{text} {found}"
    if plain is not None and given.errors < np.inf and r @ r > 3 * max(plain.squares, len(r)):
        holds = either("Q (has the state jumped?), x0, start or bounds", "--q, or --start")
        return (
            f"{text} This frame's readings agree with each other, so look at what else holds "
            f"the estimate: earlier frames and {holds}."
        )
    return (
        f"{text} Look for gross errors, wrong units or signs, or a wrong branch status. "
        f"Try {either('ssopt.diagnose', '`ssopt diagnose`')}."
    )


class _Explanation(NamedTuple):
    """How many readings must go for the rest to fit, and the rest's typical residual."""

    errors: float = np.inf
    misfit: float = np.inf


def _explained(model: Model, z: Floats, fit: Fit | None, wild: bool = False) -> _Explanation:
    """From the least-squares fit. If there is none, only `wild` readings are worth looking for."""
    if (misfit := _misfit(fit)) <= _NOISE:
        return _Explanation(0, misfit)
    plain = _Explanation(0, misfit) if misfit <= _FITS else _Explanation()
    if (fit is None and not wild) or (robust := reweighted_fit(alone(model, z))) is None:
        return plain
    size = np.abs(robust.residual) * robust.program.terms[0].weights
    most = max(1, int(FEW * np.isfinite(z).sum()))
    count, z = min(int(np.count_nonzero(size > _GROSS)), most), z.copy()
    z[np.argsort(-size)[:count]] = np.nan
    rest = _misfit(quick_fit(alone(model, z, robust.solution.x)))
    return _Explanation(count, rest) if rest <= min(_FITS, misfit / 2) else plain


def _misfit(fit: Fit | None) -> float:
    if fit is None or fit.window.model.implausibility(fit.solution.x) is not None:
        return np.inf
    return (fit.squares / degrees) ** 0.5 if (degrees := degrees_of_freedom(fit)) > 0 else np.inf


def _cause(model: Model, z: Floats, given: _Explanation) -> str | None:
    """The common mistake that accounts for the readings better than a few bad meters do."""

    def rough_state(z: Floats) -> Floats | None:
        return None if (fit := quick_fit(alone(model, z))) is None else fit.x

    found = []
    for undone, words, shrinks in model.likely_mistakes(z, rough_state):
        left = _explained(model, undone, quick_fit(alone(model, undone)))
        # Readings shrunk to nothing fit any grid, so that says little against a few bad meters.
        fewer = 2 * left.errors < given.errors - (2 if shrinks else 0)
        closer = left.errors <= given.errors and 2 * left.misfit < given.misfit > _NOISE
        if (fewer or closer) and left.errors <= FEW * np.isfinite(z).sum():
            found.append((left, words))
    if not found:
        return None
    best = min(found)[0]
    words = ", or ".join(
        words for left, words in found if left <= (best.errors, 1.1 * max(best.misfit, 1))
    )
    but = f", but for {best.errors:g} gross error{'s' * (best.errors > 1)}" if best.errors else ""
    return f"Likely cause: {words}. With that undone, the readings fit{but}."
