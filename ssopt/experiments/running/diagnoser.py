"""`diagnose`, as an estimator of a spec."""

from typing import Any

import numpy as np

from ssopt.arrays import Floats
from ssopt.causes.diagnose import check_options, diagnose
from ssopt.errors import unknown
from ssopt.experiments.metrics.comparison import restated
from ssopt.experiments.metrics.outcome import Corrected
from ssopt.models.base import Model

_OPTIONS = ("confidence", "limit")


class Diagnoser:
    """All of a run's frames go in together. Its states are those with the findings put right."""

    def __init__(self, model: Model, **options: Any) -> None:
        for name in sorted(options.keys() - _OPTIONS):
            raise unknown("option of diagnose", name, _OPTIONS)
        check_options(**options)
        self._model, self._options = model, options

    def run(self, z: Floats) -> Corrected:
        found = diagnose(self._model, z, **self._options)
        models = [found.model(k) for k in range(len(z))]
        x = np.full((len(z), self._model.n_states), np.nan)
        for k, (model, state) in enumerate(zip(models, found.states, strict=True)):
            x[k] = np.nan if state is None else restated(state[None], model, self._model)[0]
        good = ~np.isnan(found.readings.z)
        return Corrected(x, good, ~good & ~np.isnan(z), found.findings, models)
