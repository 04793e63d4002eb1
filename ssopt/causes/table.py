"""Findings in the user's terms: names, buses, values and error bars."""

from typing import Any

import numpy as np
import pandas as pd

from ssopt.causes.candidates import Cause
from ssopt.causes.choice import Finding
from ssopt.causes.explanation import Explanation, Linearised
from ssopt.grid.network import Network
from ssopt.models.meters import AT_BUS

RIVALS_APART = "; "
_PLACES = ["bus", "to_bus", "circuit"]
COLUMNS = ["kind", "name", *_PLACES, "given", "value", "std", "start", "stop", "reduction",
           "explained", "indistinguishable_from", "meter"]  # fmt: skip


def branch_place(net: Network, row: int) -> tuple[str, int, int, int | None]:
    """A branch's name, its buses, and its circuit if it has others beside it."""
    (f, t), (bus, to_bus) = net.end_positions, net.branches.loc[row, ["from_bus", "to_bus"]]
    beside = (np.minimum(f, t) == min(f[row], t[row])) & (np.maximum(f, t) == max(f[row], t[row]))
    circuit = int(net.circuits[0][row]) if beside.sum() > 1 else None
    return f"{bus}-{to_bus}" + f"/{circuit}" * bool(circuit), bus, to_bus, circuit


def findings_table(
    explanation: Explanation, findings: list[Finding], excess: float, times: pd.Index
) -> pd.DataFrame:
    """`excess` is the misfit that is left beyond noise, and `times` label the frames."""
    linear, rows = Linearised(explanation), []
    findings = sorted(_joined(findings), key=lambda finding: -finding.fall)
    misfit = excess + sum(finding.fall for finding in findings)
    for cause, _, fall, rivals in findings:
        names = dict.fromkeys(described(explanation, rival)[1] for rival in rivals)
        meter = cause.candidate if cause.candidate < explanation.bad.shape[1] else None
        values = _values(explanation, linear, cause)
        rows.append([*described(explanation, cause), *values, cause.start, cause.stop,
                     fall, fall / misfit, RIVALS_APART.join(names), meter])  # fmt: skip
    table = pd.DataFrame(rows, columns=COLUMNS, dtype=object)
    types: dict[str, Any] = dict.fromkeys([*_PLACES, "meter"], "Int64")
    if (meters := explanation.evidence.model.meters) is not None and meters.by_phase:
        types |= {"bus": object, "to_bus": object}
    types |= dict.fromkeys(("given", "value", "std", "reduction", "explained"), float)
    labels = pd.Series(times.astype("Int64") if times.dtype.kind in "iu" else times)
    when = {end: labels.reindex(table[end].astype(int)).array for end in ("start", "stop")}
    return table.astype(types).assign(**when)


def _joined(findings: list[Finding]) -> list[Finding]:
    """One for each unbroken run of a candidate's frames. Runs share a fall by their lengths."""
    pieces, joined = [], list[Finding]()
    for cause, gain, fall, rivals in findings:
        lengths = np.diff(cause.spans).ravel()
        for span, share in zip(cause.spans, lengths / lengths.sum(), strict=True):
            pieces.append(
                Finding(Cause(cause.candidate, *span), share * gain, share * fall, rivals)
            )
    for own in sorted(pieces):
        last = joined[-1] if joined else None
        if (
            last
            and last.cause.candidate == own.cause.candidate
            and last.cause.stop >= own.cause.start
        ):
            cause = last.cause._replace(stop=max(last.cause.stop, own.cause.stop))
            rivals = max(last, own, key=lambda finding: finding.gain).rivals
            joined[-1] = Finding(cause, last.gain + own.gain, last.fall + own.fall, rivals)
        else:
            joined.append(own)
    return joined


def described(explanation: Explanation, cause: Cause) -> tuple[Any, ...]:
    """Its kind, name, bus, far bus and circuit."""
    candidates, k = explanation.evidence.candidates, cause.candidate
    model, grid, kind = candidates.model, candidates.grid, candidates.kind(k)
    if kind == "meter" or grid is None:
        if (meters := model.meters) is None:
            return kind, model.meter_label(k), None, None, None
        far = None if meters.to_bus[k] == AT_BUS else meters.to_bus[k]
        return kind, model.meter_label(k), meters.bus[k], far, meters.circuit[k] or None
    if kind == "status":
        field, row = kind, candidates.branches[k - candidates.first_status]
    else:
        k -= candidates.first_parameter
        field, row = grid.fields[k], candidates.rows[k]
        if k >= len(grid.slots):
            return (
                kind,
                f"{field} {grid.net.bus_numbers[row]}",
                grid.net.bus_numbers[row],
                None,
                None,
            )
    name, *place = branch_place(grid.net, int(row))
    return kind, f"{field} {name}", *place


def _values(explanation: Explanation, linear: Linearised, cause: Cause) -> tuple[float, ...]:
    """What was given, what fits, and its error bar, with all the causes fitted together."""
    candidates, (k, start, stop, _) = explanation.evidence.candidates, cause
    if candidates.kind(k) == "parameter":
        return *explanation.parameter(k)[:2], linear.parameter_std(k)
    if candidates.kind(k) == "status":
        closed = float(explanation.closed[start, candidates.branches[k - candidates.first_status]])
        return 1 - closed, closed, np.nan
    joint, z = explanation.joint, explanation.evidence.z
    frames = start + np.flatnonzero(~np.isnan(z[start:stop, k]))
    asked, value = np.zeros(joint.n_states), 0.0
    for frame in frames.tolist():
        model, x = joint.models[frame], explanation.whole(frame)
        fitted = np.where(explanation.bad[frame], model.checked_measure(x), z[frame])
        row, value = model.linearise(fitted, x).A[[k]], value + fitted[k] / len(frames)
        asked[joint.columns[frame][row.indices]] += row.data * model.sigma[k] / len(frames)
    return float(z[frames, k].mean()), value, linear.std(asked)
