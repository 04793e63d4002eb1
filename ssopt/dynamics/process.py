"""From what a user says of the dynamics, and of one frame, to that frame's transition."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import (
    Floats,
    Sparse,
    as_floats,
    as_sparse,
    as_vector,
    compact,
    kept_sparse,
    require,
    same_pattern,
    same_values,
)
from ssopt.changes import Probe
from ssopt.dynamics.base import Dynamics, Forecast, defines
from ssopt.dynamics.noise import Noise, Precision, RowNoise
from ssopt.dynamics.transition import Link, Transition, identity_rows
from ssopt.errors import InputError, either
from ssopt.linalg.patterns import Pattern, Stacker, shifted, unit_rows
from ssopt.models.base import Model
from ssopt.models.bounds import padded

_LONGEST_GAP = 10_000
# Variances that say only "unknown": the default P0 and, on a grid, a whole per unit or radian.
_VAGUE, _VAGUE_ON_GRID = 100.0, 1.0


class Given(NamedTuple):
    """A frame's own A, u and Q, for the whole step from the frame at time `since`."""

    A: Sparse | None = None
    u: Floats | None = None
    noise: Noise | None = None
    since: float = np.nan
    prior: Noise | None = None


NOTHING = Given()


class Process:
    """It makes transitions. What is unchanged since the last frame stays the same object.

    `Q` and `A` are the estimator's own. Unless told otherwise, extra unknowns stay constant.
    """

    def __init__(self, model: Model, Q: Any, A: Any) -> None:
        self._model, self.n, self._extra = model, model.n_states, len(model.extra_unknowns)
        self.vague_from = _VAGUE if model.net is None else _VAGUE_ON_GRID
        self._kept: dict[str, tuple[Any, Any]] = {}
        self._pattern, self._stack = Pattern((self.n, self.n), "A"), Stacker()
        self.identity = unit_rows(np.arange(self.n), self.n)
        self._links: list[Link] = []
        self._prediction: _Prediction | None = None
        self._own_noise = self._noise(Q, either("Q", "--q"))
        self._own_A = None if A is None else self._unless_identity(A, "A")

    def given(self, A: Any, u: Any, Q: Any, since: float) -> Given:
        if A is None and u is None and Q is None:
            return NOTHING
        return Given(
            None if A is None else self._keep("A", A, self._matrix),
            None if u is None else self._vector(u, "u"),
            None if Q is None else self._keep("Q", Q, self._noise),
            since,
        )

    def noise(self, dynamics: Dynamics, gap: float, given: Given = NOTHING) -> tuple[Noise, float]:
        """The noise over this gap, and the factor on its variance."""
        if given.noise is not None:
            return given.noise, 1.0
        if defines(dynamics, "variance"):
            return self._keep("The dynamics' variance", dynamics.variance(gap), self._noise), 1.0
        if dynamics.Q is None:
            return self._own_noise, gap
        return self._keep("The dynamics' Q", dynamics.Q, self._noise), gap

    def matrix(self, dynamics: Dynamics) -> Sparse | None:
        if dynamics.A is None:
            return self._own_A
        return self._keep("The dynamics' A", dynamics.A, self._unless_identity)

    def mixes(self, dynamics: Dynamics) -> bool:
        """Whether one state may move another."""
        return defines(dynamics, "predict") or self.matrix(dynamics) is not None

    def legs(
        self, dynamics: Dynamics, start: float, stops: list[tuple[float, Given]]
    ) -> list[tuple[float, float, Given]]:
        """The steps from one time through these frames: when each ends, its gap, and what is given.

        A matrix A holds for one interval, so it crosses a longer gap in several steps.
        """
        legs = []
        for time, given in stops:
            whole = given.A is not None or given.noise is not None
            whole = whole or defines(dynamics, "variance") or defines(dynamics, "forecast")
            if given.since > start:  # the frames in between had nothing of their own
                legs += self.legs(dynamics, start, [(given.since, NOTHING)])
                start = given.since
            if whole or self.matrix(dynamics) is None:
                legs.append((time, time - start, given))
            else:
                legs += [(start + k, 1.0, NOTHING) for k in range(1, _whole(time - start))]
                legs.append((time, 1.0, given))
            start = time
        return legs

    def transition(self, dynamics: Dynamics, gap: float, given: Given, x: Floats) -> Transition:
        """Into a frame that comes `gap` intervals after one in state x."""
        noise, scale = self.noise(dynamics, gap, given)
        if defines(dynamics, "predict"):
            if given.A is not None or self.matrix(dynamics) is not None or dynamics.u is not None:
                raise InputError(
                    f"{type(dynamics).__name__} has a predict, so it can take no A. Leave A and "
                    "u to predict, under other names, or give each frame its u."
                )
            self._prediction = self._prediction or _Prediction(self._model, dynamics, gap, x)
            plain = Transition(self._link(None, noise), given.u, scale, None, given.prior)
            return _Step(self, self._prediction, dynamics, gap, plain, x)(x)
        A = self.matrix(dynamics) if given.A is None else given.A
        u = None if dynamics.u is None else self._vector(dynamics.u, "The dynamics' u")
        if given.A is None and gap != 1:
            A, u = (None, None if u is None else gap * u) if A is None else _repeated(A, u, gap)
        return Transition(self._link(A, noise), _sum(u, given.u), scale, None, given.prior)

    def _link(self, A: Sparse | None, noise: Noise) -> Link:
        for link in self._links:
            if link.A is A and link.noise is noise:
                return link
            if link.A is A and link.noise.W is noise.W:
                self._links = [link.with_noise(noise), *self._links[1:]]
                return self._links[0]
        self._links = [Link(A, noise, self._stack), *self._links[:2]]
        return self._links[0]

    def _keep(self, name: str, value: Any, read: Callable[[Any, str], Any]) -> Any:
        """Values decide, since a user may fill one array again and again."""
        _require_numbers(value, name)
        frozen = isinstance(value, sp.csr_array) and not value.data.flags.writeable
        own = value if frozen else (as_sparse if sp.issparse(value) else as_floats)(value, name)
        if name not in self._kept or not _same(own, self._kept[name][0]):
            self._kept[name] = own, read(own, name)
        return self._kept[name][1]

    def _noise(self, Q: Any, name: str) -> Noise:
        _require_numbers(Q, name)
        return Noise(Q, self.n, np.zeros(self._extra), name, self.vague_from, zero=True)

    def _row_noise(self, Q: Any, name: str) -> Noise:
        if not isinstance(Q, Precision):
            raise InputError(f"{name} must be a Precision, not {type(Q).__name__}.")
        W = self._keep("A Precision's rows", Q.rows, self._precision_rows)
        weights = as_vector(Q.weights, np.shape(Q.rows)[0], f"{name}: weights")
        require(weights >= 0, weights, f"{name}: weights", "zero or more")
        return RowNoise(W, weights, W.shape[0] - len(weights), self.vague_from)

    def _precision_rows(self, rows: Any, name: str) -> Sparse:
        W, own = as_sparse(rows, name), self.n - self._extra
        if W.shape[1] not in (self.n, own):
            raise InputError(f"{name} must have {own} columns, not {W.shape[1]}.")
        rest = unit_rows(np.arange(W.shape[1], self.n), self.n)
        return compact(sp.vstack([shifted(W, 0, self.n), rest], "csr"))

    def foreseen(self, forecast: Forecast, given: Given) -> Given:
        """What is given for a frame, with what the dynamics expect of it. Its own Q comes first."""
        u = None if forecast.u is None else self._vector(forecast.u, "The forecast's u")
        if forecast.Q is None and forecast.prior is not None:
            raise InputError("A forecast that has a prior must have a Q too.")
        if given.noise is not None or forecast.Q is None:
            return given._replace(u=_sum(given.u, u))
        Q, prior, name = forecast.Q, forecast.prior, "The forecast's Q"
        sparse = isinstance(Q, Precision)
        noise = self._row_noise(Q, name) if sparse else self._keep(name, Q, self._noise)
        ahead = None if prior is None else self._row_noise(prior, "The forecast's prior")
        return given._replace(u=_sum(given.u, u), noise=noise, prior=ahead)

    def _vector(self, u: Any, name: str) -> Floats:
        return as_vector(padded(self._model, u, 0.0), self.n, name)

    def _matrix(self, A: Any, name: str) -> Sparse:
        A, own = kept_sparse(A, name), self.n - self._extra
        if A.shape not in ((self.n, self.n), (own, own)):
            raise InputError(f"{name} must be {own} by {own}, but has shape {A.shape}.")
        return self._pattern.conform(_squared(A, self.n))

    def _unless_identity(self, A: Any, name: str) -> Sparse | None:
        matrix = self._matrix(as_sparse(A, name), name)
        return None if identity_rows(matrix).all() else matrix


class _Step:
    """One frame's `predict`. It has its own copy of the dynamics, whose attributes may move on."""

    def __init__(
        self,
        process: Process,
        prediction: "_Prediction",
        dynamics: Dynamics,
        gap: float,
        plain: Transition,
        x: Floats,
    ) -> None:
        self._process, self._prediction, self._plain = process, prediction, plain
        self._dynamics, self._gap = copy.copy(dynamics), gap
        self.probe = Probe(self._predict, x)

    def _predict(self, x: Floats) -> Any:
        return self._dynamics.predict(x, self._gap)

    def __call__(self, x: Floats) -> Transition:
        (A, offset), plain = self._prediction.near(self._dynamics, self._gap, x), self._plain
        link = self._process._link(A, plain.link.noise)
        again = None if self._dynamics.linear else self
        return plain._replace(link=link, u=_sum(offset, plain.u), again=again)


class _Prediction(Model):
    """A user's `predict` is a function of the state, as h is, and so gets the same care."""

    def __init__(self, model: Model, dynamics: Dynamics, gap: float, x: Floats) -> None:
        self.function_name, self.per_unit = f"{type(dynamics).__name__}.predict", model.per_unit
        self._model, self._dynamics, self._gap, self._calls = model, dynamics, gap, 0
        self._gaps: set[float] = set()
        n, shape = len(x), np.shape(self.measure(x.copy()))
        if shape not in ((n,), (n - len(model.extra_unknowns),)):
            raise InputError(f"{self.function_name} must give {n} states, not shape {shape}.")
        super().__init__(np.ones(shape), n)

    def near(self, dynamics: Dynamics, gap: float, x: Floats) -> tuple[Sparse, Floats]:
        self._dynamics, self._gap, self.linear = dynamics, gap, dynamics.linear
        self.check_jacobian = dynamics.check_jacobian
        # At the first state, once that has moved on, and at a gap of another length.
        if self._calls in (0, 10) or (gap not in self._gaps and len(self._gaps) < 3):
            self._gaps.add(gap)
            self.verify_jacobian(x, again=True)
        self._calls += 1
        rows = self.whitened_rows(np.zeros(self.n_meters), x)
        return _squared(rows.A, len(x)), np.pad(-rows.b, (0, len(x) - len(rows.b)))

    def flat_state(self) -> Floats:
        return self._model.flat_state()

    def meter_label(self, meter: int) -> str:
        return f"the next state {meter}"

    def measure(self, x: Floats) -> Floats:
        return np.atleast_1d(self._dynamics.predict(x, self._gap))

    def jacobian(self, x: Floats) -> Any:
        if not defines(self._dynamics, "jacobian"):
            return super().jacobian(x)
        J, own = self._dynamics.jacobian(x, self._gap), self.n_meters
        return (
            shifted(sp.csr_array(J), 0, len(x)) if np.shape(J) == (own, own) != (own, len(x)) else J
        )


def _squared(A: Sparse, n: int) -> Sparse:
    """The matrix, filled up to n by n so that the further states stay as they are."""
    rows = A.shape[0]
    if rows == n:
        return A
    return sp.vstack([shifted(A, 0, n), unit_rows(np.arange(rows, n), n)], "csr")


def _require_numbers(value: Any, name: str) -> None:
    if isinstance(value, Dynamics):
        raise InputError(f"{name} must be numbers. Give a {type(value).__name__} as dynamics=.")
    if isinstance(value, Precision):
        raise InputError(f"{name} must be numbers. A Precision is for a Forecast alone.")
    if isinstance(value, str) and value == "auto":
        raise InputError(f'{name} must be numbers. "auto" is for the estimator alone.')


def _same(a: Any, b: Any) -> bool:
    if sp.issparse(a) and sp.issparse(b):
        return same_pattern(a, b) and same_values(a.data, b.data)
    return not (sp.issparse(a) or sp.issparse(b)) and same_values(a, b)


def _sum(a: Floats | None, b: Floats | None) -> Floats | None:
    return b if a is None else a if b is None else a + b


def _whole(gap: float) -> int:
    if abs(gap - round(gap)) > 1e-6 or not 1 <= round(gap) <= _LONGEST_GAP:
        raise InputError(
            f"With a matrix A, a gap must be a whole number of frames up to {_LONGEST_GAP}, "
            f"not {gap:g}."
        )
    return round(gap)


def _repeated(A: Sparse, u: Floats | None, gap: float) -> tuple[Sparse, Floats | None]:
    power, total = A, u
    for _ in range(_whole(gap) - 1):
        power, total = compact(A @ power), None if total is None else A @ total + u
    return power, total
