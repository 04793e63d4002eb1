"""Least squares as the start of a robust fit, from a factor that outlasts the frame."""

import numpy as np

from ssopt.arrays import Floats, same_values
from ssopt.linalg.factor import Factor
from ssopt.solvers.system import System

_CHANGED = 0.1  # the weights' mean relative change, beyond which an old factor is no guide


class Sketch:
    """The system's own factor will not do, since each frame leaves its robust weights in that."""

    def __init__(self, system: System) -> None:
        self._system, self._factor = system, Factor(system.gain)
        self._w: Floats = np.zeros(0)
        self._version = -1

    def __call__(self, guess: Floats | None) -> Floats:
        """Exact without a guess. With one, the further terms may have their earlier weights."""
        system, w = self._system, self._system.w
        if system.border is not None and (solve := system.border(w)) is not None:
            return solve(system.At @ system.weigh(system.b))
        if guess is None or not self._serves(w):
            self._factor.update(w)
            self._w, self._version = w, system.gain.version
        if guess is None:
            return self._factor.solve(system.weigh(system.b))
        return guess + self._factor.solve(system.weigh(system.evaluate(guess)[0]))

    def _serves(self, w: Floats) -> bool:
        old, readings = self._w, self._system.slices[0]
        if self._version != self._system.gain.version or not same_values(
            old[readings], w[readings]
        ):
            return False
        old, w = old[readings.stop :], w[readings.stop :]
        return bool((np.abs(w - old) / (np.minimum(w, old) + 1e-300)).sum() <= _CHANGED * len(w))
