"""All that an estimator remembers between frames, as one value that is never changed."""

from typing import NamedTuple

from ssopt.dynamics.base import Dynamics
from ssopt.dynamics.process import Given
from ssopt.dynamics.rotation import Rotation
from ssopt.estimators.clock import Clock
from ssopt.estimators.coverage import Coverage
from ssopt.estimators.horizon import Horizon
from ssopt.estimators.lag import Lag
from ssopt.fitting.window import Frame


class Seen(NamedTuple):
    frame: Frame
    number: int
    solved: bool


class Tracking(NamedTuple):
    """What only a moving horizon remembers.

    recent     the last few frames as they were first fitted, for the test of a restart
    missed     the A, u and Q of the frames that failed since, each with its frame's time
    undecided  whether it is between two states that fit each frame equally
    mixed      whether a frame has brought its own A
    """

    dynamics: Dynamics
    coverage: Coverage
    undecided: bool
    horizon: Horizon | None = None
    recent: tuple[Frame, ...] = ()
    missed: tuple[tuple[float, Given], ...] = ()
    mixed: bool = False
    lag: Lag | None = None


class Memory(NamedTuple):
    """A step takes one of these and a frame, and gives the next and an estimate.

    time, number  of the last frame, solved or not
    last          the last frame that was solved; if `warm`, the next starts from it
    steered       whether dynamics have been given, which leave no rotation to be followed
    warned        the kinds of warning that have been given
    seen          a static window's frames
    """

    time: float = -1.0
    number: int = 0
    last: Frame | None = None
    warm: bool = False
    rotation: Rotation | None = None
    steered: bool = False
    clock: Clock = Clock()
    warned: frozenset[str] = frozenset()
    seen: tuple[Seen, ...] = ()
    tracking: Tracking | None = None

    @property
    def tracked(self) -> Tracking:
        assert self.tracking is not None
        return self.tracking

    @property
    def rate(self) -> float:
        return 0.0 if self.rotation is None else self.rotation.rate
