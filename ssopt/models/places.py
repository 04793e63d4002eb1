"""Where meters are in a network."""

from dataclasses import dataclass

from ssopt.arrays import Ints


@dataclass(frozen=True)
class Places:
    """Each meter's bus position, and its row among the branches' ends (-1 at a bus).

    faults  by meter, why one could not be placed
    phase   on a feeder, a number for each meter's phase, which is the same in any list of meters
    """

    bus: Ints
    end: Ints
    faults: dict[int, str]
    phase: Ints | int = 0

    @property
    def spot(self) -> Ints:
        """With `bus`, it tells the places apart."""
        return (self.end << 16) + self.phase
