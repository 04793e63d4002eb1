"""An estimator's result beside the truth, in terms that do not depend on the estimator's model."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Floats, Ints, Mask, wrap
from ssopt.errors import InputError
from ssopt.estimators.result import Result
from ssopt.experiments.metrics.causes import Found, true_causes
from ssopt.experiments.metrics.outcome import Reported
from ssopt.grid.kinds import Grid
from ssopt.grid.network import Network
from ssopt.models.base import Model
from ssopt.models.measurements import Measurements
from ssopt.simulation.events import Outage, actual_models, actual_networks


@dataclass(frozen=True)
class Sample:
    """One seed's frames. What follows from their truth is kept for the next estimator."""

    data: Measurements
    outages: list[Outage]
    derived: dict[str, Any] = field(default_factory=dict)

    def once(self, name: str, work: Callable[[], Any]) -> Any:
        if name not in self.derived:
            self.derived[name] = work()
        return self.derived[name]


def plain_states(model: Model) -> int:
    """How many states come before the extra unknowns."""
    return model.n_states - len(model.extra_unknowns)


def same_states(one: Model, other: Model) -> bool:
    n = plain_states(one)
    if n != plain_states(other) or one.net is None or other.net is None:
        return n == plain_states(other)
    pairs = ((one.state_types, other.state_types), (one.state_positions, other.state_positions))
    return all(a is None or b is None or np.array_equal(a[:n], b[:n]) for a, b in pairs)


def restated(x: Floats, source: Model, target: Model) -> Floats:
    """Frames of one model's states as another's. An extra unknown that it lacks is NaN."""
    if source is target:
        return x
    n, states = plain_states(target), np.full((len(x), target.n_states), np.nan)
    if same_states(source, target):
        states[:, :n] = x[:, :n]
    else:
        states[:, :n] = [target.state(source.phasors(state))[:n] for state in x]
    names = [unknown.name for unknown in source.extra_unknowns]
    for k, unknown in enumerate(target.extra_unknowns):
        if unknown.name in names:
            states[:, n + k] = x[:, names.index(unknown.name) - len(names)]
    return states


def require_comparable(own: Model, true: Model) -> None:
    if own.net is None or true.net is None:
        if not same_states(own, true):
            own_size, size = plain_states(own), plain_states(true)
            raise InputError(f"Its model has {own_size} states, and the scenario's {size}.")
    else:
        require_same_buses(own.net, true.net)


def require_same_buses(own: Grid, true: Grid) -> None:
    if not np.array_equal(own.node_names, true.node_names):
        raise InputError("Its network must have the scenario's buses, in the same order.")


@dataclass(frozen=True)
class Run:
    """`model` is the scenario's, and `result.model` the estimator's, which reads these `columns`.

    A failed frame is given the last good estimate: leaving it out would reward an estimator for
    giving up on the hard ones.
    """

    result: Result
    sample: Sample
    model: Model
    columns: Ints

    @cached_property
    def failed(self) -> Mask:
        return np.logical_not(np.isfinite(self.result.x).all(axis=1))

    @cached_property
    def held(self) -> Floats:
        x = self.result.x.copy()
        for k in np.flatnonzero(self.failed):
            x[k] = x[k - 1] if k else self.result.model.flat_state()
        return x

    @cached_property
    def _restated(self) -> Floats:
        return restated(self.held, self.result.model, self.model)

    @cached_property
    def miss(self) -> Floats | None:
        """Frames by the scenario's states, without the extra unknowns."""
        true = self.sample.data.x
        if true is None or (_has_magnitudes(self.model) and not _has_magnitudes(self.result.model)):
            return None
        return _difference(self._restated, true, self.model)

    @cached_property
    def own_miss(self) -> Floats | None:
        if (true := self.sample.data.x) is None:
            return None
        own = self.result.model
        return _difference(self.held, restated(true, self.model, own), own)

    @property
    def parameter_miss(self) -> Floats | None:
        true = self.sample.data.x
        return None if true is None else (self._restated - true)[:, plain_states(self.model) :]

    def voltages(self, column: str) -> tuple[Floats, Floats] | None:
        """The estimated and the true vm or va, frames by buses."""
        if (x := self.sample.data.x) is None or self.model.net is None:
            return None
        if column == "vm" and not all(map(_has_magnitudes, (self.model, self.result.model))):
            return None
        true = self.sample.once("voltages", lambda: _voltages(self.model, x))[column]
        live = np.isfinite(true).all(axis=0)
        return self._own_voltages[column][:, live], true[:, live]

    @cached_property
    def _own_voltages(self) -> dict[str, Floats]:
        return _voltages(self.result.model, self.held)

    @cached_property
    def _own_frames(self) -> list[tuple[Model, Floats]]:
        """Each frame's model, which the estimator may have put right, and its state in that."""
        own = self.result.model
        models = getattr(self.result, "models", None) or [own] * len(self.held)
        return [(m, restated(x[None], own, m)[0]) for m, x in zip(models, self.held, strict=True)]

    @cached_property
    def causes(self) -> list[tuple[set[str], Found]] | None:
        """In each frame, what was wrong and what was found. Of recorded readings, nobody knows."""
        found, data = getattr(self.result, "findings", None), self.sample.data
        if found is None or (data.x is None and data.bad is None):
            return None
        actual = actual_networks(self.model, self.sample.outages, len(data.z))
        true = true_causes(self.result.model, actual, self.bad)
        return [(names, found.get(k, [])) for k, names in enumerate(true)]

    @cached_property
    def flows(self) -> tuple[Floats, Floats] | None:
        """The estimated and the true flows, as frames by P and Q by ends by branches."""
        x, net, own = self.sample.data.x, self.model.net, self.result.model
        if x is None or net is None or own.net is None:
            return None
        actual = actual_models(self.model, self.sample.outages, len(x))
        true = self.sample.once("flows", lambda: _flows(zip(actual, x, strict=True)))
        estimated = _flows(self._own_frames)
        if own.net is not net:
            estimated = _in_order(estimated, own.net, net)
        closed = net.closed if isinstance(net, Network) else True
        carrying = closed | (estimated[:, 0] != 0).any(axis=(0, 1))
        return estimated[..., carrying], true[..., carrying]

    @cached_property
    def present(self) -> Mask:
        return ~np.isnan(self.sample.data.z[:, self.columns])

    @property
    def bad(self) -> Mask | None:
        bad = self.sample.data.bad
        return None if bad is None else bad[:, self.columns]

    @cached_property
    def flagged(self) -> Mask | None:
        flagged = self.result.flagged
        return None if flagged is None else flagged & self.present & ~self.failed[:, None]

    @property
    def residuals(self) -> Floats:
        frames = zip(self._own_frames, self.sample.data.z[:, self.columns], strict=True)
        return np.array([model.residual(z, x) / model.sigma for (model, x), z in frames])

    def evidence(self, name: str) -> Floats | None:
        if isinstance(self.result, Reported):
            return self.result.evidence.get(name)
        return self.result.frames[name].to_numpy(float)

    @cached_property
    def comparable(self) -> Result:
        """The result in the scenario's states and meters, and with a state in every frame."""
        result, own, true = self.result, self.result.model, self.model
        names = [[unknown.name for unknown in model.extra_unknowns] for model in (own, true)]
        in_order = np.array_equal(self.columns, np.arange(true.n_meters))
        if same_states(own, true) and names[0] == names[1] and in_order:
            return replace(result, x=self.held)

        def widened(values: Any, blank: Any) -> Any:
            if values is None:
                return None
            every = np.full(self.sample.data.z.shape, blank)
            every[:, self.columns] = values
            return every

        x, returned = self._restated, getattr(result, "returned", None)
        weights, missing = widened(result.weights, 0.0), widened(result.missing, True)
        other = Reported(true, result.time, x, weights, result.seconds, missing, returned=returned)
        return replace(other, failures=result.failures, flagged=widened(result.flagged, False))


def _difference(x: Floats, true: Floats, model: Model) -> Floats:
    miss = x - true
    return np.where(model.state_types == "va", wrap(miss), miss)[:, : plain_states(model)]


def _has_magnitudes(model: Model) -> bool:
    types = model.state_types
    return model.net is None or types is None or bool((types[: plain_states(model)] != "va").any())


def _voltages(model: Model, x: Floats) -> dict[str, Floats]:
    tables = [model.result_columns(state) for state in x]
    return {name: np.array([table[name] for table in tables]) for name in ("vm", "va")}


def _flows(states: Iterable[tuple[Model, Floats]]) -> Floats:
    frames = []
    for model, state in states:
        assert model.net is not None
        frames.append(np.array(model.network_powers(state))[:, model.net.n_nodes :])
    return np.reshape(frames, (len(frames), 2, 2, -1))


def _in_order(flows: Floats, own: Grid, true: Grid) -> Floats:
    """Flows by the true network's branches and ends. One that is not modelled carries nothing."""

    def ends(net: Grid) -> pd.MultiIndex:
        if not isinstance(net, Network):
            places = net.flow_places
            back = places.rename(columns={"from_bus": "to_bus", "to_bus": "from_bus"})
            return pd.MultiIndex.from_frame(pd.concat([places, back]))
        (f, t), circuit = net.end_positions, net.circuits[0]
        return pd.MultiIndex.from_arrays([np.r_[f, t], np.r_[t, f], np.tile(circuit, 2)])

    places = {end: k for k, end in enumerate(ends(own))}
    padded = np.pad(flows.reshape(len(flows), 2, -1), ((0, 0), (0, 0), (0, 1)))
    return padded[..., [places.get(end, -1) for end in ends(true)]].reshape(len(flows), 2, 2, -1)
