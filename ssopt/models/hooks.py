"""What a model may say beyond h(x). Every default here is right for any model."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ssopt.arrays import Complexes, Floats, Ints, Mask, Sparse, as_floats, require
from ssopt.errors import InputError, either
from ssopt.grid.kinds import Grid
from ssopt.grid.parameters import GridParameters
from ssopt.models.meters import Meters
from ssopt.models.products import Products
from ssopt.models.unknowns import Unknown

# A quick least-squares state for some readings, if there is one.
RoughFit = Callable[[Floats], Floats | None]
# The readings with a mistake undone, its name, and whether undoing it shrinks them.
Mistake = tuple[Floats, str, bool]
NONE: Ints = np.zeros(0, int)


class Hooks:
    """The optional half of `Model`.

    extra_unknowns   the last states, if all frames share them
    per_unit         which states have the unit 1, as voltages and angles do; others go by size
    state_types      what each state is, by which bounds can be given
    state_positions  each state's place in `net.bus_numbers`, or a feeder's `nodes`; -1 for none
    unsigned_meters  the meters that read a size without its sign
    polar_pairs      a row of magnitudes over a row of angles, which `linearise` reads together
    """

    n_states: int
    net: Grid | None = None
    meters: Meters | None = None
    extra_unknowns: Sequence[Unknown] = ()
    per_unit: bool | Mask = False
    state_types: np.ndarray | None = None
    state_positions: Ints | None = None
    unsigned_meters: Ints = NONE
    polar_pairs: Ints = NONE.reshape(2, 0)
    expects_gross_errors = False

    # States

    def flat_state(self) -> Floats:
        """The state to assume before any reading."""
        values = [unknown.value for unknown in self.extra_unknowns]
        return np.r_[np.zeros(self.n_states - len(values)), values]

    def initial_state(self, z: Floats, attempt: int = 0) -> Floats | None:
        """A start worked out from the readings, or None. Attempt 1 follows if the first fails."""
        return None

    def generic_state(self, spread: float = 1e-3) -> Floats:
        """A state at which the Jacobian has its usual rank, for analysis without readings."""
        x = self.checked_state(self.flat_state(), "flat_state()")
        ripple = np.random.default_rng(0).uniform(1, 10, len(x))
        return x + spread * ripple * np.where(x == 0, 1, x)

    def random_step(self, random: np.random.Generator) -> Floats:
        """What a simulation's `drift` is multiplied by: a step of 1 in the root mean square."""
        return random.standard_normal(self.n_states)

    def state_labels(self) -> list[str] | None:
        """A name for each state, such as "vm 3", for its bound's dual."""
        if self.state_types is None or self.state_positions is None or self.net is None:
            return None
        pairs = zip(self.state_types, self.state_positions, strict=True)
        return [f"{kind} {self.net.node_names[at]}" if at >= 0 else str(kind) for kind, at in pairs]

    def checked_state(self, x: Any, name: str = "x") -> Floats:
        state = as_floats(x, name)
        if state.shape != (self.n_states,):
            raise InputError(f"{name} must have {self.n_states} values, not shape {state.shape}.")
        return state

    def given_state(self, value: Any, name: str) -> Floats:
        """A state from what a user gave for one, who may leave out the extra unknowns."""
        state, extra = np.atleast_1d(as_floats(value, name)), self.extra_unknowns
        if state.shape == (self.n_states - len(extra),):
            state = np.r_[state, [unknown.value for unknown in extra]]
        require(np.isfinite(self.checked_state(state, name)), state, name, "finite")
        return state

    def implausibility(self, x: Floats) -> str | None:
        """Why no real system is in state x, if that is so. NaN stands for an undetermined part."""
        return None

    # Readings

    def caveat(self, present: Mask) -> str | None:
        """What is only weakly determined if just these readings are there, and what to do."""
        return None

    def meter_label(self, meter: int) -> str:
        return f"row {meter}" if self.meters is None else self.meters.label(meter)

    def equalities(self, x: Floats) -> tuple[Sparse, Floats] | None:
        """C and d of the exact conditions C x = d, linearised at x."""
        return None

    def equality_labels(self) -> list[str] | None:
        """A name for each of those, for its dual."""
        return None

    def curvature(self, z: Floats, x: Floats) -> tuple[Sparse, Floats, Ints] | None:
        """Second derivatives too large to leave out: rows, their weights, and their meters."""
        return None

    def products(self) -> Products:
        """The readings and equalities as products of voltages, which a relaxation needs."""
        raise InputError(
            either(
                "A relaxation needs an ACModel with its own equations, and none that is stacked, "
                f"augmented or a subset. This is a {type(self).__name__}.",
                "A relaxation needs --model ac, and readings of vm, im, p and q.",
            )
        )

    def lone_readings(self, present: Mask) -> Ints:
        """Those of these readings that a second state, a mirror of the first, may fit as well."""
        return NONE

    def operable_state(self, x: Floats) -> Floats | None:
        """x in its one standard form, or None if no system runs there."""
        return None if self.implausibility(x) else x

    def likely_mistakes(self, z: Floats, fit: RoughFit) -> Iterator[Mistake]:
        """The mistakes to try on readings that fit no state."""
        return iter(())

    def spare_meters(self, x: Floats) -> tuple[Meters, Sparse] | None:
        """Meters that could be added, and their Jacobian at x."""
        return None

    # Phasors that turn together

    def phasor_angles(self, z: Floats) -> tuple[Floats, Floats] | None:
        """The angles that witness a common rotation, and their inverse variances; None if none."""
        return None

    def rotated_state(self, x: Floats, angle: float) -> Floats:
        """The state with every synchronised phasor turned by this angle."""
        return x

    # Results

    @property
    def result_index(self) -> pd.Index:
        """The rows of a table of results."""
        return pd.RangeIndex(self.n_states - len(self.extra_unknowns), name="state")

    def result_columns(self, x: Floats) -> dict[str, Floats]:
        """That table's columns."""
        return {"x": x[: self.n_states - len(self.extra_unknowns)]}

    def result_jacobian(self, x: Floats) -> Sparse:
        """The derivative of those columns, one under the other. It gives their error bars."""
        return sp.eye_array(len(self.result_index), self.n_states, format="csr")

    # What only a grid has

    def _no_grid(self) -> NoReturn:
        raise InputError(
            f"A {type(self).__name__} has no grid, so no buses or branches: use .x and .std."
        )

    def voltages(self, x: Floats) -> pd.DataFrame:
        """`vm` in per unit and `va` in degrees, by bus number."""
        if self.net is None:
            self._no_grid()
        return pd.DataFrame(self.result_columns(self.checked_state(x)), self.result_index)

    def phasors(self, x: Floats) -> Complexes:
        """The bus voltages in state x, in the order of `net.bus_numbers`."""
        self._no_grid()

    def state(self, V: Complexes) -> Floats:
        """The state with these bus voltages: complex, in the order of `net.bus_numbers`."""
        self._no_grid()

    def network_powers(self, x: Floats) -> tuple[Floats, Floats]:
        """P and Q into the network at every bus, then into every from end, then every to end."""
        self._no_grid()

    def operating_point(self, scale: Any = 1.0, near: Floats | None = None) -> Floats:
        """The truth of a simulation: on a grid, the power flow with the loads times `scale`."""
        return self.checked_state(self.flat_state(), "flat_state()")

    def with_network(self, net: Grid) -> Self:
        """The same meters on a network of the same buses and branches, in any value or status."""
        self._no_grid()

    def with_parameters(self, parameters: GridParameters, values: Floats) -> Self:
        """A light copy that reads as if these parameters had these values."""
        self._no_grid()

    def parameter_jacobian(
        self, parameters: GridParameters, values: Floats, z: Floats | None, x: Floats
    ) -> Sparse | None:
        """Of such a copy, the derivative by the parameters of its rows or, with no z, equalities.

        None leaves that to differences.
        """
        return None
