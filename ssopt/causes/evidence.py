"""A model and its readings, and the model as each explanation would have it."""

import numpy as np

from ssopt.arrays import Floats
from ssopt.causes.candidates import Candidates, Cause
from ssopt.grid.network import Network
from ssopt.grid.parameters import GridParameters
from ssopt.models.augmented import WithGridParameters
from ssopt.models.base import Model
from ssopt.models.unknowns import Unknown
from ssopt.models.varied import Varied
from ssopt.solvers.direct import Direct
from ssopt.solvers.handover import Relay

Numbers = tuple[int, ...]


class Evidence:
    """A `model` and its frames `z`. What is made from them is kept, since many frames share it.

    While it is `anchored`, a faint prior holds the states that the readings leave free.
    """

    def __init__(self, model: Model, z: Floats, confidence: float) -> None:
        self.model, self.z, self.anchored = model, z, False
        self.candidates = Candidates(model, len(z), confidence)
        self.relay = Relay(Direct())
        self._models: dict[tuple[Numbers, Numbers], Model] = {((), ()): model}
        self._grids: dict[Numbers, GridParameters] = {}
        self._varied: dict[Model, Varied] = {}

    def grid(self, free: Numbers) -> GridParameters:
        """Some of the candidates' parameters."""
        if free not in self._grids:
            every, k = self.candidates.grid, np.array(free)
            assert every is not None
            rows, fields = self.candidates.rows[k], every.fields[k].tolist()
            self._grids[free] = GridParameters(every.net, rows, fields, k[:0])
        return self._grids[free]

    def assumed(self, switched: Numbers, free: Numbers = ()) -> Model:
        """The model with these branches in their other status, and these parameters unknown."""
        if (switched, free) not in self._models:
            if free:
                unknowns = [Unknown(str(field)) for field in self.grid(free).fields]
                model: Model = WithGridParameters(self.assumed(switched), unknowns, self.grid(free))
            else:
                assert isinstance(self.model.net, Network)
                model = self.model.with_network(self.model.net.switched(switched))
            self._models[switched, free] = model
        return self._models[switched, free]

    def varied(self, base: Model) -> Varied | None:
        """One of those models, with every parameter to vary. None if there is no grid."""
        if base not in self._varied and self.candidates.grid is not None:
            self._varied[base] = Varied(base, self.candidates.grid)
        return self._varied.get(base)

    def keep_only(self, causes: tuple[Cause, ...]) -> None:
        """Forget what other causes needed."""
        used = {self.candidates.switched(causes, k) for k in range(len(self.z))} | {()}
        free = {*self.candidates.parameters(causes)}
        self._models = {
            k: v for k, v in self._models.items() if k[0] in used and free.issuperset(k[1])
        }
        self._grids = {k: v for k, v in self._grids.items() if free.issuperset(k)}
        self._varied = {k: v for k, v in self._varied.items() if k in self._models.values()}
