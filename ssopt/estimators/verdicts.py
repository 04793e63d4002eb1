"""Doubts about an answer that passed the check: its status, and one warning of each kind."""

from collections.abc import Callable, Iterator

import numpy as np

from ssopt.diagnostics import misfit
from ssopt.errors import either
from ssopt.estimators.estimate import Estimate
from ssopt.fitting.fit import Fit
from ssopt.models.observing import undetermined
from ssopt.solvers.handover import Relay

# Of the readings, so many taken for bad leave too few to trust.
_MOST_CLEANED = 0.15
_COUPLED = 0.01  # of the other states, in a frame


def doubts(
    estimate: Estimate, relay: Relay, arrival_by_size: bool
) -> Iterator[tuple[str, Callable[[], str]]]:
    """Set the status, and give each doubt's kind and words. Those wait, as some take fits."""
    model, fit, unseen = estimate.model, estimate._fit, estimate._unseen
    if unseen is not None:
        estimate.status = "predicted" if estimate.status == "optimal" else estimate.status
        yield "predicted", lambda: (
            f"No recent reading determines {undetermined(model, unseen)}. The estimate there is "
            "only carried along from the past or the prior, and such frames have the status "
            "'predicted'."
        )  # fmt: skip
    if estimate._lagging:
        estimate.status = "lagging" if estimate.status == "optimal" else estimate.status
        dragged = ", or outliers have dragged it off" * (fit.loss.form == "quadratic")
        yield "lagging", lambda: (
            "The estimate lags the readings, and its error bars are too small: the state moves "
            f"faster than {either('Q', '--q')} allows{dragged}. Such frames have the status "
            "'lagging'. "
            "Try " + either('Q="auto".', "--q auto.")
        )  # fmt: skip
    if arrival_by_size and fit.window.lead and fit.window.transitions[0].link.coupling > _COUPLED:
        yield "arrival", lambda: (
            f"With {model.n_states} states the arrival cost is the sparse one, which ignores how "
            "the dynamics mix the states. The estimate may be much worse than the Kalman filter's. "
            "Give arrival='exact' for that, or arrival='sparse' to accept this."
        )  # fmt: skip
    if estimate.status == "time limit":
        yield "time limit", lambda: (
            f"The search for integers ran out of time, with a gap of {estimate.gap:.1%}. Such "
            "frames have the best answer found, and the status 'time limit'."
        )  # fmt: skip
    if estimate.status == "inexact":
        yield "inexact", lambda: (
            "The relaxation is too loose here: no voltages were found that read as its W does, "
            "within its constraints. Its lower bound holds, but the voltages may be far off. Such "
            "frames have the status 'inexact'. Try the SDP, or more meters."
        )  # fmt: skip
    if relay.failure is not None:
        yield "solver", lambda: (
            f"The default solver handed a frame over to {relay.session.solver.name}, and will "
            f"again where it must. {relay.failure}"
        )  # fmt: skip
    if model.net is None and model.linear:
        return
    if cleaned := len(estimate._actions):
        present = np.count_nonzero(~np.isnan([frame.z for frame in fit.window.frames]))
        present += sum(action.action == "removed" for action in estimate._actions)
        if cleaned > max(3, _MOST_CLEANED * present):
            yield "misfit", lambda: (
                f"{cleaned} of {present} readings were taken for bad, which is too many to trust "
                f"the rest. {misfit.describe(model, estimate._z, fit.x)}"
            )  # fmt: skip
    if fit.window.arrival is None and np.isnan(fit.window.frames[-1].z.sum()):
        there = np.isfinite([frame.z for frame in fit.window.frames]).sum(axis=0) > 0
        if (caveat := model.caveat(there)) is not None:
            yield "caveat", lambda: caveat
    if fit.mirror is not None and not fit.mirror.better:
        estimate.status = "ambiguous"
        yield "ambiguous", lambda: _ambiguity(fit)
    if fit.is_absurd:
        yield "misfit", lambda: misfit.complaint(fit)
    if (why := model.implausibility(estimate.x)) is not None:
        estimate.status = "time limit" if fit.status == "time limit" else "implausible"
        yield "implausible", lambda: f"{why} Such frames have the status 'implausible'."


def _ambiguity(fit: Fit) -> str:
    assert fit.mirror is not None
    model, states = fit.window.model, (fit.x, fit.mirror.x)
    if model.net is None:
        k = np.abs(states[0] - states[1]).argmax()
        where, (given, other) = f"state {k} is", (f"{x[k]:.6g}" for x in states)
    else:
        tables = [model.voltages(x).dropna(subset=["vm", "va"]) for x in states]
        first, second = (t["vm"] * np.exp(1j * np.radians(t["va"])) for t in tables)
        bus = (first - second).abs().idxmax()
        where = f"bus {'.'.join(map(str, np.atleast_1d(bus)))} has"
        given, other = (f"{t['vm'][bus]:.4f} p.u. at {t['va'][bus]:.2f}°" for t in tables)
    return (
        f"Two states fit these readings equally: {where} {given} in the estimate, and {other} in "
        f"the other. Meter {model.meter_label(fit.mirror.meter)} cannot tell them apart. Add a "
        f"meter that has a sign{either(', or bounds', '')}. Such frames have the status "
        "'ambiguous'."
    )
