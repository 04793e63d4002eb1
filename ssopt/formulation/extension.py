"""An extension together with one program's numbers."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ssopt.arrays import Floats, Ints, Mask, Sparse, same_values
from ssopt.formulation.compiled import Compiled
from ssopt.formulation.conic import Conic
from ssopt.formulation.loss_forms import LossForms
from ssopt.formulation.losses import Loss
from ssopt.formulation.setting import Setting
from ssopt.formulation.terms import Term
from ssopt.linalg.patterns import unit_rows

if TYPE_CHECKING:
    from ssopt.formulation.stated import Stated

_KEPT_SHAPES = 32  # a long window passes many sizes once


class Extender:
    """An estimator's `extend` function. If that is compiled, its statements are kept.

    It is `degenerate` if its cones overlap, so that no solver gets as close as usual.
    """

    def __init__(self, function: Callable[[Any], None], degenerate: bool = False) -> None:
        self.function, self.degenerate, self.forms = function, degenerate, LossForms()
        self._kept: dict[Hashable, list[Stated]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy states it anew, since cvxpy gives copied variables other identities."""
        return Extender, (self.function, self.degenerate)

    def stated(self, terms: Sequence[Term], setting: Setting) -> "Stated":
        key = setting.shape, len(setting.z), *((term.name, term.A.shape) for term in terms)
        for stated in self._kept.get(key, ()):
            if stated.suits(terms):
                return stated
        from ssopt.formulation.stated import Stated

        stated = Stated(self.function, terms, setting)
        if isinstance(self.function, Compiled):
            if len(self._kept) > _KEPT_SHAPES:
                self._kept.clear()
            self._kept[key] = [stated, *self._kept.get(key, ())][:3]
        return stated

    def __call__(
        self, terms: Sequence[Term], setting: Setting
    ) -> tuple[tuple[Term, ...], "Extension | None"]:
        """The terms with the losses that it chose, and the rest of it, if there is any."""
        stated = self.stated(terms, setting)
        losses, chosen = dict(stated.additions.losses), tuple(terms)
        if losses:  # a term that is re-weighted needs its own loss for that
            chosen = tuple(
                replace(t, loss=losses.pop(t.name)) if t.name in losses and t.loss.convex else t
                for t in terms
            )
        if stated.idle and not losses:
            return chosen, None
        return chosen, Extension(self, stated, terms, setting, losses)


class Piece(NamedTuple):
    """An extension's conic form in y, and each residual that it changed as M y + m, by term.

    The first columns of y are placeholders: `x` for the unknowns, and `residuals` by term.
    """

    conic: Conic
    maps: dict[int, tuple[Sparse, Floats]]
    x: slice
    residuals: list[slice]


class Missing(NamedTuple):
    """A missing reading has no residual, so wherever that is used it is an unknown: it is `free`.

    If it is `mixed` into other readings' rows, its own row counts too. For a whitening, that gives
    the others their own covariance.
    """

    free: Ints
    mixed: Mask


class Evaluation(NamedTuple):
    """At some point: the penalties' sum, each term's residual, and the constraints' breaches."""

    penalty: float
    residuals: list[Floats]
    breaches: Floats


class Extension:
    """`terms` are as the window gave them. Loops may since have changed them, or added others."""

    def __init__(
        self,
        extender: Extender,
        stated: "Stated",
        terms: Sequence[Term],
        setting: Setting,
        losses: dict[str, Loss],
    ) -> None:
        self._extender, self.stated, self._losses = extender, stated, losses
        self.terms, self.setting = terms, setting
        self.function, self.forms = extender.function, extender.forms
        self.degenerate = extender.degenerate
        self._given: list[Any] = [
            None if p.value is None else np.array(p.value) for p in stated.given
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("stated", "piece", "forms")}

    def __getattr__(self, name: str) -> Any:
        """Only a copy gets here, for what it left behind."""
        if name not in ("stated", "forms"):
            raise AttributeError(name)
        self.forms = self._extender.forms
        self.stated = self._extender.stated(self.terms, self.setting)
        return vars(self)[name]

    def on(self, terms: Sequence[Term]) -> tuple[tuple[Term, ...], "Extension | None"]:
        """As `Extender`, for terms that a user may have put in the place of its own."""
        same = len(terms) == len(self.terms) and all(
            new.A is old.A and same_values(new.b, old.b) and same_values(new.weights, old.weights)
            for new, old in zip(terms, self.terms, strict=True)
        )
        return (tuple(terms), self) if same else self._extender(terms, self.setting)

    def loss(self, term: Term) -> Loss:
        return self._losses.get(term.name, term.loss)

    def weights(self, term: Term) -> Floats:
        mixed = term.name == self.terms[0].name and self.missing.mixed.any()
        return np.where(self.missing.mixed, 1.0, term.weights) if mixed else term.weights

    @cached_property
    def numbers(self) -> dict[str, np.ndarray]:
        return self.setting.numbers(self.terms[0].weights)

    @contextmanager
    def _assigned(self) -> Iterator["Stated"]:
        """The statement with this program's numbers. A user's Parameters get theirs back."""
        stated = self.stated
        for name, parameter in stated.parameters.items():
            parameter.save_value(1.0 * self.numbers[name])
        now = [parameter.value for parameter in stated.given]
        pairs = zip(stated.given, self._given, now, strict=True)
        swapped = [each for each in pairs if not np.array_equal(*each[1:])]
        for parameter, then, _ in swapped:
            parameter.save_value(then)
        try:
            yield stated
        finally:
            for parameter, _, value in swapped:
                parameter.save_value(value)

    @cached_property
    def piece(self) -> Piece:
        with self._assigned() as stated:
            conic, maps = stated.translation.current()
        sizes = np.array([stated.x.size, *(r.size for r in stated.residuals)])
        ends = np.cumsum(sizes * stated.translation.used).tolist()
        x, *residuals = map(slice, [0, *ends], ends)
        return Piece(conic, dict(zip(stated.changed, maps, strict=True)), x, residuals)

    @cached_property
    def missing(self) -> Missing:
        lost = self.terms[0].weights == 0
        mixed = np.zeros(len(lost), bool)
        if not lost.any() or (at := self.piece.residuals[0]).start == at.stop:
            return Missing(np.zeros(0, int), mixed)
        conic, maps = self.piece[:2]
        if 0 in maps:
            own = sp.coo_array(maps[0][0][:, at])
            mixed[own.col[(own.row != own.col) & (own.data != 0)]] = True
        used = mixed | (conic.q[at] != 0)
        for matrix in (conic.P, conic.A, *(M for k, (M, _) in maps.items() if k)):
            used |= np.isin(np.arange(at.start, at.stop), matrix.indices[matrix.data != 0])
        return Missing(np.flatnonzero(lost & used), lost & mixed)

    def ties(self, some: Mask) -> bool:
        """Whether it ties these of the unknowns to any other, or to a residual."""
        conic, maps, x, residuals = self.piece
        if x.start == x.stop:
            return False
        owner = conic.cones.owner
        cones = unit_rows(owner, owner.max(initial=-1) + 1).T @ abs(conic.A)
        rows = sp.vstack([cones, abs(conic.P) + sp.eye_array(len(conic.q))], "csr")
        rows.eliminate_zeros()
        group = connected_components(sp.block_array([[None, rows.T], [rows, None]]), False)[1]
        read = [M.indices[M.data != 0] for M, _ in maps.values()]
        others = np.r_[np.flatnonzero(~some), x.stop : residuals[-1].stop, *read]
        return bool(np.isin(group[x][some], group[others]).any())

    def unpack(self, y: Floats, z: Floats) -> list[Any]:
        """Put an answer to `piece` into the statement, and give what `evaluate` needs of it."""
        stated, free = self.stated, self.missing.free
        stated.translation.unpack(y, z)
        return [y[self.piece.residuals[0]][free], *(variable.value for variable in stated.own)]

    def fits(self, own: Sequence[Any]) -> bool:
        """Whether these values, from another linearisation, are of the same variables."""
        shapes = [self.missing.free.shape, *(variable.shape for variable in self.stated.own)]
        return shapes == list(map(np.shape, own))

    def evaluate(self, x: Floats, own: Sequence[Any]) -> Evaluation:
        """At x, with these values of the free missing residuals and of its variables."""
        residuals = [term.residual(x) for term in self.terms]
        residuals[0][self.missing.free] = own[0]
        with self._assigned() as stated, np.errstate(all="ignore"):
            variables = [stated.x, *stated.residuals, *stated.own]
            for variable, value in zip(variables, [x, *residuals, *own[1:]], strict=True):
                variable.save_value(value)
            for k, residual in stated.changed.items():
                residuals[k] = np.asarray(residual.value)
            penalty = float(np.array([cost.value for _, cost in stated.additions.penalties]).sum())
            return Evaluation(penalty, residuals, stated.breaches())
