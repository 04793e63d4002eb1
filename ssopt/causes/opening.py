"""The fit that assumes nothing wrong, and the frames that can have one."""

from dataclasses import replace

import numpy as np

from ssopt.arrays import Floats, Ints, Mask
from ssopt.causes.evidence import Evidence
from ssopt.causes.explanation import Explanation, Linearised
from ssopt.errors import UnobservableError
from ssopt.linalg.factor import RankError
from ssopt.models.base import Model
from ssopt.models.observing import unobservable_error


def opening(model: Model, z: Floats, confidence: float) -> tuple[Explanation, Ints]:
    """Frames that are unobservable are left out.

    If all are, that may be for a branch which is wrongly open. The states are then `anchored`.
    """

    def unfitted(z: Floats) -> Explanation:
        shared = np.array([unknown.value for unknown in model.extra_unknowns])
        blank = Explanation(Evidence(model, z, confidence), (), range(len(z)), [], shared)
        return replace(blank, states=[blank.start(k) for k in blank.frames], rough=True)

    start, used = unfitted(z), np.arange(len(z))
    model.verify_jacobian(start.whole(0))
    if (fit := start.fitted(robust=True)) is not None:
        return fit, used
    seen = np.array([_free_states(start.only(k)) is None for k in start.frames])
    if seen.any():
        start = unfitted(z[used := used[seen]])
    start.evidence.anchored = not seen.any() and not start.closed.all()
    if not start.evidence.anchored:
        require_observable(start)
    # Readings that no fit settles on can still be screened, from the start that they give.
    return (None if seen.all() else start.fitted(robust=True)) or start, used


def require_observable(explanation: Explanation) -> None:
    if (free := _free_states(explanation)) is None:
        return
    joint = explanation.joint
    k = int(np.argmax([free[columns].any() for columns in joint.columns]))
    missing = int(np.isnan(explanation.evidence.z[k]).sum())
    error: UnobservableError = unobservable_error(joint.models[k], free[joint.columns[k]], missing)
    error.args = (str(error).split(", or estimate the rest")[0] + ".",)
    raise error


def _free_states(explanation: Explanation) -> Mask | None:
    try:
        Linearised(explanation)
    except RankError as error:
        return error.free
    return None
