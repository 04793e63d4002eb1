"""From a relaxation's W to voltages, as an estimate or as a start."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import SolverError, notice
from ssopt.estimators.search import Search
from ssopt.fitting.fit import Mirror
from ssopt.fitting.minimiser import Minimiser
from ssopt.fitting.starts import first_state
from ssopt.fitting.window import Assembler, Frame, Window
from ssopt.formulation.losses import QUADRATIC, Loss
from ssopt.linalg.factor import RankError
from ssopt.models.base import Model
from ssopt.relaxation.lifting import Kind
from ssopt.relaxation.relaxer import Relaxed, Relaxer
from ssopt.solvers.cvxpy import CVXPY
from ssopt.solvers.direct import Direct
from ssopt.solvers.handover import Relay

_STEPS = 30


class Recovered(NamedTuple):
    """The state `x` is `close` if it reads as W does, within the noise."""

    x: Floats
    close: bool
    mirror: Mirror | None = None


class Recovery:
    """The rank-one W that is nearest in the metric of the readings.

    W's own diagonal is biased upward, since a line may lose more than its current explains but
    never less. What W reads is not, so least squares on that is as accurate as on the readings.
    """

    def __init__(self, assembler: Assembler) -> None:
        self._assembler = Assembler(assembler.model, assembler.limits)
        minimiser = Minimiser(Relay(Direct()), QUADRATIC, assembler.model.per_unit, limit=_STEPS)
        self._search = Search(self._assembler, minimiser, retry=False)

    def __call__(self, relaxed: Relaxed, frames: list[Frame]) -> Recovered:
        x = relaxed.x
        read = [
            Frame(frame.model, np.where(np.isnan(frame.z), np.nan, relaxed.readings), frame.time, x)
            for frame in frames
        ]
        with suppress(SolverError, RankError):
            fit = self._search.fit(Window(self._assembler, read), "convex", False, lambda: x)
            return Recovered(fit.x, not fit.is_absurd, fit.mirror)
        return Recovered(x, False)


class RelaxedStart:
    """A start from the SOCP or, where no voltages read as its answer does, from the SDP."""

    def __init__(self, model: Model, loss: Loss) -> None:
        self._model, self._loss = model, loss if loss.convex else loss.convex_start()
        self._recovery, self._relay = Recovery(Assembler(model)), Relay(CVXPY(), full_rank=False)
        self._relaxers: dict[Kind, Relaxer] = {"socp": Relaxer(model, "socp")}

    def __call__(self, model: Model, z: Floats) -> Floats:
        frames, found = [Frame(model, z, 0.0, np.zeros(0))], None
        kinds: tuple[Kind, ...] = "socp", "sdp"
        for kind in kinds:
            if kind not in self._relaxers:
                self._relaxers[kind] = Relaxer(self._model, kind)
            with suppress(SolverError):
                relaxed = self._relaxers[kind].solve(self._relay, frames, self._loss)
                if (found := self._recovery(relaxed, frames)).close:
                    break
        if found is None:
            notice("The relaxations could not be solved, so this frame has the linear start.")
        return first_state(model, z) if found is None else found.x
