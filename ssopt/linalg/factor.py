"""A kept factorisation of the gain matrix that knows when it cannot be trusted."""

from collections.abc import Callable

import numpy as np
import qdldl

from ssopt.arrays import Floats, Ints, Mask, same_values, with_values
from ssopt.errors import SolverError
from ssopt.linalg.augmented import AugmentedSystem, reciprocal, undetermined
from ssopt.linalg.gain import Gain

# Beyond this, LDL' of the scaled gain matrix keeps fewer than three digits.
ILL_CONDITIONED = 1e13
# How much stiffer than the other rows an equality is in the LDL' that preconditions it.
_STIFFER = 1e3
_CG_STEPS = 30  # about the cost of factoring the augmented system
# An old factor serves while the probe's energy is within this share of what it was.
_DRIFT = 0.1
# On it, solves are repeated up to so many times, or until their slopes agree to this share.
_PASSES, _SETTLED = 4, 1e-8
# From so many unknowns on, a wasted factorisation costs more than a guess that is now and then off.
_LARGE, _BARELY = 2000, 1.1
_NONE: Floats = np.zeros(0)
# A shortcut must be this accurate, and the matrix this sound, or LDL' has the last word.
_CLOSE, _SHORTCUT_CONDITION = 1e-7, 1e9

Shortcut = Callable[[Floats], Callable[[Floats], Floats] | None]


class RankError(Exception):
    """The weighted rows leave the unknowns marked in `free` undetermined."""

    def __init__(self, free: Mask) -> None:
        super().__init__("rank deficient")
        self.free = free


class Factor:
    """Solves (A' diag(h) A) x = A'y by sparse LDL', or by the augmented system if it must.

    A row of infinite weight is an equality, A[i] x = y[i]. Such rows must be independent.

    exact      those rows
    scale      1 / sqrt of the gain matrix's diagonal
    condition  an estimate of the condition number of the gain matrix scaled to a unit diagonal
    """

    def __init__(self, gain: Gain, shortcut: Shortcut | None = None) -> None:
        """A `shortcut` may give, for some weights, what solves G x = g in the place of `ldl`."""
        self.gain, self._shortcut = gain, shortcut
        self.count = 0
        self.condition = np.inf
        self.exact: Ints = np.zeros(0, int)
        self.ldl: qdldl.Solver | None = None
        self._augmented: AugmentedSystem | None = None
        self._h: Floats | None = None
        self._version = -1
        self._full_rank_rows: Mask | None = None
        self._probe = np.random.default_rng(0).standard_normal(gain.n)
        self._cg_failed = False
        self._response: Floats | None = None
        self._served, self._slopes = (-1, -1), np.zeros(gain.A.shape[0])

    @property
    def ill_conditioned(self) -> bool:
        return self._augmented is not None

    @property
    def weights(self) -> Floats:
        assert self._h is not None
        return self._h

    def update(self, h: Floats, stale: bool = False) -> None:
        """Factor for these weights. With `stale`, a factor of A's earlier values will do."""
        gain = self.gain
        alike = self._h is not None and same_values(self._h, h)
        if alike and (self._version == gain.version or (stale and self._still_serves(h))):
            return
        self._h = self._augmented = self._response = None
        self.count += 1
        self.exact = np.flatnonzero(h == np.inf)
        if len(self.exact):
            self._C = gain.A[self.exact]
            self._exact_entries = gain.entries(self.exact)
        if self._takes_shortcut(h) or self._skips_the_gain(h):
            self._h, self._version = h, gain.version
            return
        finite = self._with_penalties(h) if len(self.exact) else h
        values = gain.values(finite).copy()
        diagonal = values[gain.diagonal_at]
        self.scale = np.sqrt(reciprocal(diagonal))
        self.condition = np.inf
        if diagonal.min() > 0:
            values[gain.diagonal_at] = diagonal * (1 + 1e-15)  # an exactly zero pivot stops qdldl
            self._factor(values, finite)
        if not self.condition < ILL_CONDITIONED:
            self._augment(h)
        self._h, self._version = h, gain.version
        if len(self.exact) and self.count == 1:  # to learn early whether they are nearly dependent
            self._probed()

    def _probed(self) -> Floats:
        if self._response is None:
            self._response = self.inverse_times(self._probe / self.scale)
        return self._response

    def _still_serves(self, h: Floats) -> bool:
        """Whether the factor of earlier values may stand in for that of the present ones.

        With equalities, those must be the same, and the rows must be as stiff as they were along
        the probe's response, which lies where they are weakest.
        """
        gain = self.gain
        if not len(self.exact):
            return not self.ill_conditioned
        if self._served != (gain.version, self.count):
            if not same_values(self._C.data, gain.A.data[self._exact_entries]):
                return False
            fit = gain.A @ (response := self._probed())
            fit[self.exact] = 0
            before, now = response @ (self._probe / self.scale), fit @ (np.minimum(h, 1e300) * fit)
            if not abs(now - before) < _DRIFT * before:
                return False
            self._served = gain.version, self.count
        return True

    def _skips_the_gain(self, h: Floats) -> bool:
        """Go straight to the augmented system where it has proved needed, or all but surely is.

        It is if there are no more rows than unknowns, apart from those that read one phasor: as on
        a feeder whose every node has an injection or an equality, and no more.
        """
        gain = self.gain
        if not len(self.exact):
            return False
        if not self._cg_failed:
            long = np.count_nonzero((np.diff(gain.A.indptr) > 2) & (h > 0))
            if gain.n < _LARGE or long > _BARELY * gain.n or len(self.exact) < gain.n / 10:
                return False
        self._cg_failed = True
        self.scale = np.sqrt(reciprocal(gain.diagonal(self._with_penalties(h))))
        self._augment(h)
        return True

    def release(self) -> None:
        """Leave `ldl` to other uses. The next update factors anew."""
        self._h = None
        vars(self).pop("_solve", None)

    def _takes_shortcut(self, h: Floats) -> bool:
        if self._shortcut is None or len(self.exact) or (found := self._shortcut(h)) is None:
            return False
        self._solve, self.scale = found, np.sqrt(reciprocal(self.gain.diagonal(h)))
        self._test(h, _CLOSE)
        return self.condition < _SHORTCUT_CONDITION

    def _with_penalties(self, h: Floats) -> Floats:
        finite = np.where(h == np.inf, 0.0, h)
        diagonal = self.gain.diagonal(finite)
        usual = np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0
        self._Ct, squares = self._C.T, with_values(self._C, self._C.data**2)
        along = squares @ np.where(diagonal > 0, diagonal, usual)
        self._penalty = _STIFFER * along * reciprocal(squares @ np.ones(self.gain.n)) ** 2
        finite[self.exact] = self._penalty
        return finite

    def _factor(self, values: Floats, h: Floats) -> None:
        matrix = with_values(self.gain.pattern, values)
        try:
            if self.ldl is None:
                self.ldl = qdldl.Solver(matrix, upper=True)
            else:
                self.ldl.update(matrix, upper=True)
        except RuntimeError:
            return
        self._solve = self.ldl.solve
        self._test(h, 0.1)

    def _test(self, h: Floats, error: float) -> None:
        """Estimate the condition number. It is infinite if a solve has more than this error."""
        rhs, self.condition = self._probe / self.scale, np.inf
        response = self._solve(rhs)
        # qdldl's update does not report a failure, so test the factor against A itself.
        fit = self.gain.A @ response
        energy = fit @ (h * fit)
        if not abs(energy - rhs @ response) < error * energy:
            return
        response /= self.scale
        self.condition = float(np.sqrt(response @ response))
        if self.condition > 1e8:  # close enough to the limit for a second inverse iteration
            again = self._solve(response / self.scale) / self.scale
            self.condition = float(np.sqrt(again @ again)) / self.condition

    def _augment(self, h: Floats) -> None:
        rows = h > 0
        known = self._full_rank_rows
        if known is None or (known & ~rows).any() or not self.gain.diagonal(1.0 * rows).all():
            if self._proves_its_rank(h):
                return
            free = undetermined(self.gain.A[rows])
            if free.any():
                raise RankError(free)
            self._full_rank_rows = rows
        try:
            self._augmented = AugmentedSystem(self.gain.A, h)
        except RuntimeError:
            raise SolverError("The weighted rows are too ill-conditioned to factor.") from None
        self.condition = np.inf

    def _proves_its_rank(self, h: Floats) -> bool:
        """On a large matrix, a factor that is clearly sound spares the test of the rank."""
        A, rows = self.gain.A, h > 0
        if A.shape[1] < _LARGE or not rows.any():
            return False
        try:
            system = AugmentedSystem(A, h, maybe_singular=True)
        except RuntimeError:
            return False
        response = system.solve(np.zeros(len(h)), self._probe / self.scale, refined=False)[0]
        if not system.is_clear_of_null(response):
            return False
        self._augmented, self._response, self._full_rank_rows = system, response, rows
        self.condition = np.inf
        return True

    def solve(self, y: Floats) -> Floats:
        """x of G x = A'y."""
        return self.solve_with_multipliers(y)[0]

    def fit(self, r: Floats) -> Floats:
        """The x for which A x is nearest to r."""
        return self._roughly(np.where(self.weights == np.inf, 1.0, self.weights) * r)

    def _roughly(self, y: Floats) -> Floats:
        """As `solve`, but an old augmented system answers for its own rows."""
        if self._augmented is None or self._version == self.gain.version:
            return self.solve(y)
        return self._augmented.solve(y, refined=False)[0]

    def inverse_times(self, g: Floats) -> Floats:
        """x of G x = g, with every equality's row at zero."""
        if self._augmented is None and not len(self.exact):
            return self._solve(g)
        return self.solve_with_multipliers(np.zeros(self.gain.A.shape[0]), g)[0]

    def solve_with_multipliers(self, y: Floats, g: Floats | None = None) -> tuple[Floats, Floats]:
        """x and the equalities' multipliers, of G x + C' multipliers = A'y + g."""
        if self._augmented is None:
            assert self._h is not None
            if not len(self.exact):
                return self._solve(self._right_side(y, g)), _NONE
            if (found := self._by_conjugate_gradients(y, g)) is not None:
                return found
            self._cg_failed = True
            self._augment(self._h)
        assert self._augmented is not None
        if self._version != self.gain.version and y.any():
            return self._on_old_factor(self._augmented, y, g)
        x, self._slopes = self._augmented.solve(y, 0.0 if g is None else g)
        return x, -self._slopes[self.exact]

    def _on_old_factor(
        self, system: AugmentedSystem, y: Floats, g: Floats | None
    ) -> tuple[Floats, Floats]:
        """The old rows fit what they can of y. What is left must pull along the present ones.

        That is guessed to be what the last solve left. If the guess is further off than the step is
        long, more solves follow.
        """
        soft = self.weights < np.inf
        for _ in range(_PASSES):
            known = self._slopes
            x, more = system.solve(y - known * soft, self._right_side(known, g), refined=False)
            self._slopes, fitted = known + more, (y - known - more) * soft
            missed, left = more * soft, self._slopes * soft
            if missed @ missed <= fitted @ fitted + _SETTLED**2 * (left @ left):
                break
        return x, -self._slopes[self.exact]

    def _right_side(self, y: Floats, g: Floats | None) -> Floats:
        return self.gain.At @ y if g is None else self.gain.At @ y + g

    def _by_conjugate_gradients(self, y: Floats, g: Floats | None) -> tuple[Floats, Floats] | None:
        """From the penalised fit, find the multipliers that close its gaps down to rounding."""
        assert self.ldl is not None
        C, penalty, target, pull = self._C, self._penalty, y[self.exact], y.copy()
        pull[self.exact] *= penalty
        x = self.ldl.solve(self._right_side(pull, g))
        size = with_values(C, np.abs(C.data)) @ np.abs(x) + np.abs(target)
        enough, gap = 1e-28 * (penalty @ size**2), target - C @ x
        multipliers, direction, misfit = np.zeros(len(gap)), penalty * gap, penalty @ gap**2
        for _ in range(_CG_STEPS):
            if misfit <= enough:
                gap = target - C @ x
                return (x, multipliers) if penalty @ gap**2 <= 1e4 * enough else None
            move = self.ldl.solve(self._Ct @ direction)
            change = C @ move
            if not (curvature := direction @ change) > 0:
                break
            length = misfit / curvature
            x, gap = x + length * move, gap - length * change
            multipliers = multipliers - length * direction
            last, misfit = misfit, penalty @ gap**2
            direction = penalty * gap + misfit / last * direction
        return None

    def errors(self, count: int) -> Floats:
        """So many draws of the fit's error, one a row, from seeded noise of unit variance."""
        assert self._h is not None
        root = np.sqrt(np.where(self._h == np.inf, 0.0, self._h))
        noise = np.random.default_rng(0).uniform(-(3**0.5), 3**0.5, (count, len(root)))
        return np.array([self._roughly(root * each) for each in noise])
