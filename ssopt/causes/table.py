"""Findings in the user's terms: names, buses, values and error bars."""

from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats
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
    values, rows = _Values(explanation) if findings else None, []
    findings = sorted(findings, key=lambda finding: -finding.gain)
    misfit = excess + sum(finding.gain for finding in findings)
    for cause, gain, rivals in findings:
        assert values is not None
        names = dict.fromkeys(_described(explanation, rival)[1] for rival in rivals)
        meter = cause.candidate if cause.candidate < explanation.bad.shape[1] else None
        rows.append([*_described(explanation, cause), *values.of(cause), cause.start, cause.stop,
                     gain, gain / misfit, RIVALS_APART.join(names), meter])  # fmt: skip
    table = pd.DataFrame(rows, columns=COLUMNS, dtype=object)
    types: dict[str, Any] = dict.fromkeys([*_PLACES, "meter"], "Int64")
    types |= dict.fromkeys(("given", "value", "std", "reduction", "explained"), float)
    labels = pd.Series(times.astype("Int64") if times.dtype.kind in "iu" else times)
    when = {end: labels.reindex(table[end].astype(int)).array for end in ("start", "stop")}
    return table.astype(types).assign(**when)


def _described(explanation: Explanation, cause: Cause) -> tuple[Any, ...]:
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


class _Values:
    """What was given, what fits, and its error bar, with all the causes fitted together."""

    def __init__(self, explanation: Explanation) -> None:
        self._explanation, self._linear, joint = (
            explanation,
            Linearised(explanation),
            explanation.joint,
        )
        self._slopes = joint.slopes(joint.joined(explanation.states, explanation.shared))

    def of(self, cause: Cause) -> tuple[float, float, float]:
        explanation = self._explanation
        candidates = explanation.evidence.candidates
        if (kind := candidates.kind(cause.candidate)) == "meter":
            return self._of_meter(cause)
        assert candidates.grid is not None
        if kind == "status":
            row = candidates.branches[cause.candidate - candidates.first_status]
            closed = float(candidates.grid.net.closed[row])
            return closed, 1 - closed, np.nan
        given, value, place = explanation.parameter(cause.candidate)
        asked = np.zeros(explanation.joint.n_states)
        asked[place] = 1
        return given, value, self._std(asked)

    def _of_meter(self, cause: Cause) -> tuple[float, float, float]:
        """Means over the frames in which it was read."""
        explanation, (meter, start, stop) = self._explanation, cause
        joint, z = explanation.joint, explanation.evidence.z
        frames = start + np.flatnonzero(~np.isnan(z[start:stop, meter]))
        asked, errors = np.zeros(joint.n_states), []
        for k in frames.tolist():
            model, x = joint.models[k], np.r_[explanation.states[k], explanation.shared]
            errors.append(model.residual(z[k], x)[meter])
            fitted = np.where(explanation.bad[k], model.checked_measure(x), z[k])
            row = model.linearise(fitted, x).A[[meter]]
            asked[joint.columns[k][row.indices]] += row.data * model.sigma[meter] / len(frames)
        given = float(z[frames, meter].mean())
        return given, given - float(np.mean(errors)), self._std(asked)

    def _std(self, asked: Floats) -> float:
        asked = asked * self._slopes
        return max(float(asked @ self._linear.factor.inverse_times(asked)), 0.0) ** 0.5
