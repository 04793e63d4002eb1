"""A whole program in conic form: its terms, its extension and its constraints, on one y.

Each part is a small conic form of its own, in some affine function u = U y + u0 of that y. Between
frames it is mostly u0 that changes, and then the matrices stay as they are.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Sparse, compact, same_values, scale_rows, sums
from ssopt.formulation.conic import Cones, Conic, Need
from ssopt.formulation.extension import Extension, Piece
from ssopt.formulation.loss_forms import LossForms
from ssopt.formulation.terms import Constraints, Term, sides
from ssopt.linalg.patterns import shifted, unit_rows

_NO_PIECE = Piece(Conic.of_rows(sp.csr_array((0, 0)), np.zeros(0), Cones()), {}, slice(0, 0), [])
# Squaring a term's rows may multiply its entries by so much. Beyond that, it gets residuals.
_FILL = 100
_FORM_NEEDS: dict[str, set[Need]] = {
    "nonconvex": {"squares"},
    "quadratic": {"squares"},
    "huber": {"squares", "inequalities"},
    "absolute": {"inequalities"},
    "chebyshev": {"inequalities"},
}


class Parts(NamedTuple):
    """A program's parts: for each term its loss's form and the factors on its residuals."""

    terms: Sequence[Term]
    constraints: Constraints | None
    extension: Extension | None
    piece: Piece
    forms: list[tuple[Conic, Floats]]

    @staticmethod
    def of(
        terms: Sequence[Term], given: Constraints | None, extension: Extension | None
    ) -> "Parts":
        if extension is None:
            forms = [LossForms()(t.name, t.loss, t.weights) for t in terms]
            return Parts(terms, given, None, _NO_PIECE, forms)
        forms = [extension.forms(t.name, extension.loss(t), extension.weights(t)) for t in terms]
        return Parts(terms, given, extension, extension.piece, forms)

    @property
    def free(self) -> Any:
        return np.zeros(0, int) if self.extension is None else self.extension.missing.free

    @property
    def structure(self) -> tuple[list[Any], list[Any]]:
        """What the matrices are made of: objects, and then arrays."""
        conic, given = self.piece.conic, self.constraints
        objects = [conic.P, conic.A, *(M for M, _ in self.piece.maps.values())]
        objects += [term.A for term in self.terms] + [form for form, _ in self.forms]
        arrays = [self.free, *(inside for _, inside in self.forms)]
        if given is None:
            return objects, arrays
        return [*objects, given.C], arrays + sides(given.lower, given.upper)


def needs(terms: Sequence[Term], given: Constraints | None, extension: Extension) -> set[Need]:
    """What an extended program asks of a solver. Re-weighting solves least squares."""
    found = extension.piece.conic.needs
    for term in terms:
        loss = extension.loss(term)
        known = _FORM_NEEDS.get(loss.form)
        found |= known or extension.forms(term.name, loss, extension.weights(term))[0].needs
    if given is not None and (given.lower != given.upper).any():
        found.add("inequalities")
    return found


class Splice:
    """y is the change in x from an origin, the extension's unknowns, and those of the losses.

    If it is `lifted`, the residuals are unknowns too. That is slower, but squares no matrix.
    `reach` has how far a unit of each unknown moves the weighted residuals.
    """

    def __init__(self, parts: Parts, lifted: bool = False) -> None:
        self._structure, self.lifted = parts.structure, lifted
        terms, piece, free = parts.terms, parts.piece, parts.free
        n = self.n = terms[0].A.shape[1]
        inputs = piece.residuals[-1].stop if piece.residuals else 0
        own = len(piece.conic.q) - inputs
        self._width = n + own + len(free)

        blocks = [sp.eye_array(piece.x.stop, self._width, format="csr")]
        for k, at in enumerate(piece.residuals):
            if at.stop > at.start:
                blocks.append(-shifted(terms[k].A, 0, self._width))
            if k == 0 and len(free):
                picks = unit_rows(n + own + np.arange(len(free)), self._width)
                blocks[-1] = blocks[-1] + unit_rows(free, len(terms[0].b)).T @ picks
        blocks.append(unit_rows(n + np.arange(own), self._width))
        self._T = T = compact(sp.vstack(blocks, "csr"))

        maps, forms, self._lifts = [T], [piece.conic], []
        self.reach = np.zeros(self._width)
        for k, (term, (form, inside)) in enumerate(zip(terms, parts.forms, strict=True)):
            rows = compact(piece.maps[k][0] @ T) if k in piece.maps else -term.A
            rows, m = scale_rows(rows, inside), len(inside)
            reach = sums(rows.indices, rows.data**2, len(self.reach))
            if k in piece.maps:  # whose new residual may reach x only through a constraint
                plain = scale_rows(term.A, inside)
                reach = np.maximum(reach, sums(plain.indices, plain.data**2, len(reach)))
            self.reach += reach
            squared = np.sum(np.diff(rows.indptr) ** 2.0) * (form.P.nnz > 0)
            self._lifts.append(lifted or squared > _FILL * (rows.nnz + 1000))
            if self._lifts[-1]:
                residuals = self._new_unknowns(m)
                maps.append(shifted(rows, 0, self._width) - residuals)
                forms.append(Conic.of_rows(sp.eye_array(m, format="csr"), np.zeros(m), Cones(m)))
                self.reach = np.r_[self.reach, np.zeros(self._width - m - len(self.reach)), [1] * m]
                rows = residuals
            maps += [rows, self._new_unknowns(len(form.q) - m)]
            forms.append(form)
        if (given := parts.constraints) is not None:
            equal, upper, lower = sides(given.lower, given.upper)
            self._limited = np.r_[equal, upper, lower]
            self._signs = np.r_[np.ones(len(equal) + len(upper)), -np.ones(len(lower))]
            A = unit_rows(self._limited, len(given.lower), self._signs)
            cones = Cones(len(equal), len(upper) + len(lower))
            maps.append(given.C)
            forms.append(Conic.of_rows(A, np.zeros(len(self._signs)), cones))
            self._upper = np.isin(np.arange(len(self._signs)), len(equal) + np.arange(len(upper)))

        self._forms, self.reach = forms, np.sqrt(_padded(self.reach, self._width))
        U = sp.vstack([shifted(sp.csr_array(M), 0, self._width) for M in maps], "csr")
        self.cones, self._order = Cones.joined([form.cones for form in forms])
        self._inner_P = _diagonal([form.P for form in forms])
        self._inner_A = _diagonal([form.A for form in forms])[self._order]
        self._Ut = sp.csr_array(U.T)
        self.P, self.A = compact(self._Ut @ (self._inner_P @ U)), compact(self._inner_A @ U)
        self._whole = [at - inputs + n for at in (piece.conic.integers, piece.conic.binary)]
        self._q, self._b = (
            np.concatenate([np.zeros(0), *(getattr(form, name) for form in forms[1:])])
            for name in "qb"
        )

    def _new_unknowns(self, count: int) -> Sparse:
        self._width += count
        return unit_rows(np.arange(self._width - count, self._width), self._width)

    def holds(self, parts: Parts) -> bool:
        """Whether these parts have the same matrices."""
        (objects, arrays), (known, values) = parts.structure, self._structure
        same = len(objects) == len(known) and all(
            a is b for a, b in zip(objects, known, strict=True)
        )
        return same and all(map(same_values, arrays, values))

    def _inputs(self, parts: Parts, origin: Floats) -> Floats:
        """The extension's columns where y is zero."""
        piece, u = parts.piece, np.zeros(len(parts.piece.conic.q))
        u[piece.x] = origin[piece.x]
        for k, at in enumerate(piece.residuals):
            if at.stop > at.start and parts.extension is not None:
                u[at] = parts.extension.terms[k].residual(origin)
        if len(parts.free):
            u[piece.residuals[0].start + parts.free] = 0
        return u

    def conic(self, parts: Parts, origin: Floats) -> Conic:
        piece, inputs = parts.piece, self._inputs(parts, origin)
        each = [inputs]
        for k, (term, (form, inside)) in enumerate(zip(parts.terms, parts.forms, strict=True)):
            if k in piece.maps and parts.extension is not None:
                # Re-weighting moves a rejected reading, which the extension must not see.
                moved = term.b - parts.extension.terms[k].b
                r = piece.maps[k][0] @ inputs + piece.maps[k][1] + moved
            else:
                r = term.residual(origin)
            each += [inside * r, np.zeros(len(form.q) - len(r) * (not self._lifts[k]))]
        b = np.concatenate([piece.conic.b, self._b])
        if (given := parts.constraints) is not None:
            each.append(given.C @ origin)
            limits = np.where(self._upper, given.upper[self._limited], given.lower[self._limited])
            b[len(b) - len(limits) :] = self._signs * limits
        u, q = np.concatenate(each), np.concatenate([piece.conic.q, self._q])
        Pu = self._inner_P @ u
        offset = u @ (Pu / 2 + q) + sum(form.offset for form in (piece.conic, *self._forms[1:]))
        b = b[self._order] - self._inner_A @ u
        return Conic(self.P, self._Ut @ (q + Pu), offset, self.A, b, self.cones, *self._whole)

    def split(
        self, parts: Parts, origin: Floats, y: Floats, z: Floats
    ) -> tuple[Floats, Floats, Floats | None]:
        """Of an answer: the extension's columns and duals, and the constraints' multipliers."""
        duals, multipliers = np.empty(len(z)), None
        duals[self._order] = z
        if parts.constraints is not None:
            own = self._signs * duals[len(z) - len(self._signs) :]
            multipliers = sums(self._limited, own, len(parts.constraints.lower))
        inputs = self._inputs(parts, origin) + self._T @ y[: self._T.shape[1]]
        return inputs, duals[: len(parts.piece.conic.b)], multipliers


def _padded(values: Floats, size: int) -> Floats:
    return np.r_[values, np.zeros(size - len(values))]


def _diagonal(blocks: Sequence[Sparse]) -> Sparse:
    """As scipy's block_diag, which takes no empty block and ten times as long."""
    firsts = np.cumsum([0, *(block.shape[1] for block in blocks)])
    rows = [shifted(block, k, firsts[-1]) for block, k in zip(blocks, firsts, strict=False)]
    return sp.vstack(rows, "csr")
