"""Which surprising readings are gross errors, and which show that the state is elsewhere.

A real change shows in many readings at once, and a gross error in one, or in the two of a phasor.
"""

from collections.abc import Callable

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.dynamics.gauge import Gauge

SURPRISE = 4.0  # standard deviations of a reading's residual
CRITICAL = 0.9  # a leverage
_CLIP, _CONFIRMED = 6.0, 3.0
# Three readings on one state are a crowd, and one more for every fourteen that it has.
_CROWD, _CROWD_SHARE = 2.4, 0.07
_WIDESPREAD = 0.25  # of the readings that hold the weak directions


def lone(
    gauge: Gauge, residual: Floats, deviation: Floats | float, fitted: Callable[[Floats], Floats]
) -> Mask:
    """The surprising readings that nothing bears out. A missing one's residual is zero."""
    size, weak = np.abs(residual), gauge.weak
    surprising = size > SURPRISE * deviation
    if not len(rows := np.flatnonzero(surprising)):
        return surprising
    # What the other readings say of each. Clipped, no single gross error sways many of them.
    clipped = np.minimum(np.maximum(residual, -_CLIP * deviation), _CLIP * deviation)
    leverage, unit = weak.leverage[rows], np.broadcast_to(deviation, size.shape)[rows]
    others = (fitted(clipped)[rows] - leverage * clipped[rows]) * np.sign(residual[rows])
    believed = others > _CONFIRMED * unit * np.maximum(1 - leverage, 1 - CRITICAL)

    # A critical meter has no such witness, but it has neighbours. A flow can jump by hundreds of
    # sigmas where they move at all, so among flows any motion counts, even if it was expected.
    def in_a_crowd(moving: Mask) -> Mask:
        return gauge.on_rows(1.0 * (gauge.on_states(moving - _CROWD_SHARE) > _CROWD))[rows] > 0

    holds = (weak.share > 0.5) & (size > 0)
    count = np.count_nonzero(level := holds[rows])
    if count > max(_CROWD, _WIDESPREAD * np.count_nonzero(holds)):
        believed |= level
    elif count and len(rows) > _CROWD:
        believed |= level & in_a_crowd(surprising)
    if np.count_nonzero(moving := size > SURPRISE) > _CROWD:
        believed |= ~level & in_a_crowd(moving)
    surprising[rows[believed]] = False
    return surprising
