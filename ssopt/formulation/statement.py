"""The place where a researcher extends a program, in cvxpy atoms."""

from collections import UserDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from ssopt.errors import InputError, SsoptError, unknown
from ssopt.formulation.atoms import not_convex
from ssopt.formulation.losses import Loss, check_loss
from ssopt.formulation.setting import Setting


class _Losses(UserDict[str, Loss]):
    """It notes a reading, since only then does a statement depend on the estimator's loss."""

    read = False

    def __getitem__(self, name: str) -> Loss:
        self.read = True
        return super().__getitem__(name)


class _States(list[cp.Expression]):
    """It notes a look at more than an end, by which a function shows that it knows of windows."""

    surveyed = False

    def __len__(self) -> int:
        self.surveyed = True
        return super().__len__()

    def __iter__(self) -> Iterator[cp.Expression]:
        self.surveyed = True
        return super().__iter__()

    def __getitem__(self, k: Any) -> Any:
        self.surveyed |= k not in (0, -1)
        return super().__getitem__(k)


@dataclass(eq=False)
class Additions:
    """What an extension has made of a program. `variables` and `named` are those to report."""

    residuals: dict[str, Any] = field(default_factory=dict)
    losses: dict[str, Loss] = field(default_factory=dict)
    penalties: list[tuple[str, cp.Expression]] = field(default_factory=list)
    constraints: list[tuple[str, cp.Constraint]] = field(default_factory=list)
    variables: dict[str, cp.Variable] = field(default_factory=dict)
    named: dict[str, list[cp.Constraint]] = field(default_factory=dict)
    shared: dict[str, cp.Variable] = field(default_factory=dict)
    reads_losses: bool = False


class Statement:
    """What an estimator's `extend` function is given, and changes in place.

    x          all the unknowns: one state after another
    point      the values of x at which the model is linearised
    states     the state at each frame of the window, oldest first; the last is the estimate
    readings   the window's readings, frames by meters, with 0 for a missing one
    present    which of those there are
    residuals  by term, its residuals in sigmas as one flat vector; replace one to change it
    losses     by term, its loss; replace one with any convex loss

    The terms are "measurement" and, in a moving horizon, "process" and "arrival". `point`,
    `readings` and `present` are arrays or, under `compiled`, cvxpy Parameters.
    """

    point: Any
    readings: Any
    present: Any

    def __init__(
        self,
        additions: Additions,
        x: cp.Expression,
        states: list[cp.Expression],
        numbers: Mapping[str, Any],
        residuals: Mapping[str, cp.Expression],
        losses: _Losses,
    ) -> None:
        self.x, self.states, self.residuals, self.losses = x, states, dict(residuals), losses
        vars(self).update(numbers)
        self.variables: dict[str, cp.Variable] = {}
        self._additions, self._suffix = additions, ""
        self._named: dict[str, list[cp.Constraint]] = {}

    def variable(
        self, name: str, shape: int | tuple[int, ...] = (), *, shared: bool = False, **kind: Any
    ) -> cp.Variable:
        """A new unknown, whose value comes back as `estimate.variables[name]`.

        `kind` is cvxpy's, such as `nonneg` or `boolean`. Where an extension is applied to each
        frame of a window in turn, each gets its own variable, unless that is `shared`.
        """
        if name in self.variables or name == "x":
            raise InputError(f"The variable name {name!r} is taken.")
        label = name if shared else f"{name}{self._suffix}"
        variable = cp.Variable(shape, name=label, **kind)
        if shared:
            variable = self._additions.shared.setdefault(name, variable)
        self.variables[name] = variable
        return variable

    def penalise(self, name: str, cost: cp.Expression) -> None:
        """Add a convex scalar to the objective."""
        if not isinstance(cost, cp.Expression):
            raise InputError(f"Penalty {name!r} must be a cvxpy expression, not {cost!r}.")
        if cost.size != 1:
            raise InputError(f"Penalty {name!r} has shape {cost.shape}. Sum it to a scalar.")
        if not cost.is_convex():
            raise InputError(f"Penalty {name!r} is not convex by cvxpy's rules (DCP).")
        self._additions.penalties.append((name, cp.sum(cost)))

    def constrain(self, name: str, *constraints: cp.Constraint) -> None:
        """Add convex constraints, whose duals come back as `estimate.duals[name]`."""
        for constraint in constraints:
            if not isinstance(constraint, cp.Constraint):
                raise InputError(f"Constraint {name!r} is not a cvxpy constraint: {constraint!r}.")
            if not constraint.is_dcp():
                raise InputError(f"Constraint {name!r} is not convex by cvxpy's rules (DCP).")
        self._additions.constraints += [(name, constraint) for constraint in constraints]
        self._named.setdefault(name, []).extend(constraints)


@dataclass(frozen=True, eq=False)
class Call:
    """An extension's function, with all that it is to be told. `advice` goes with its errors."""

    function: Callable[[Statement], None]
    x: cp.Expression
    residuals: dict[str, cp.Expression]
    losses: dict[str, Loss]
    setting: Setting
    numbers: dict[str, Any]
    advice: str = ""

    def additions(self) -> Additions:
        """On the whole window or, if only one frame's shapes suit it, on each frame in turn."""
        x, setting, additions, frames = self.x, self.setting, Additions(), len(self.setting.z)
        states = _States(x[at] for at in setting.columns[: frames if setting.moving else 1])
        try:
            losses = _Losses(self.losses)
            self._run(Statement(additions, x, states, self.numbers, self.residuals, losses))
        except _ShapeError as error:
            if frames > 1 and not states.surveyed:
                with suppress(InputError):
                    return self._on_each_frame()
            window = f" The window has {frames} frames, one after another in each term."
            raise InputError(f"{error}{window * (frames > 1)}") from error.__cause__
        return additions

    def _on_each_frame(self) -> Additions:
        """The newest frame's statement also has the other terms, and gives what is reported."""
        (first, whole), *others = self.residuals.items()
        frames, additions, losses = len(self.setting.z), Additions(), _Losses(self.losses)
        m, changed = whole.size // frames, []
        for k, at in enumerate(self.setting.columns):
            numbers = {name: self.numbers[name][k : k + 1] for name in ("readings", "present")}
            numbers["point"] = self.numbers["point"][at]
            residuals = {first: whole[k * m : (k + 1) * m]} | dict(others * (k == frames - 1))
            state = self.x[at]
            statement = Statement(additions, state, [state], numbers, residuals, losses)
            statement._suffix = f"[{k}]" * (k < frames - 1)
            self._run(statement)
            changed.append(statement.residuals[first])
        additions.residuals[first] = cp.hstack(changed)
        return additions

    def _run(self, statement: Statement) -> None:
        shapes = {name: residual.shape for name, residual in statement.residuals.items()}
        # With Parameters in place of arrays, numpy's ways fail in all these manners.
        caught = (TypeError, AttributeError, RuntimeError, IndexError) if self.advice else ()
        try:
            self.function(statement)
        except SsoptError:
            raise
        except (ValueError, KeyError, *caught) as error:  # mostly cvxpy's, on unequal shapes
            terms = ", ".join(f"{name!r} {shape}" for name, shape in shapes.items())
            words = " ".join(str(error).split()).rstrip(".")
            raise _ShapeError(
                f"The extend function raised {type(error).__name__}: {words}. The terms are "
                f"{terms}, and x has shape {statement.x.shape}.{self.advice}"
            ) from error
        additions, losses = (
            statement._additions,
            getattr(statement.losses, "data", statement.losses),
        )
        # A window of one frame has no process term, and an extension need not know that.
        strangers = losses.keys() - self.losses.keys() - {"process", "arrival"}
        for name in sorted(strangers | (statement.residuals.keys() - shapes.keys())):
            raise unknown("term", name, shapes)
        for name, shape in shapes.items():
            residual = additions.residuals[name] = statement.residuals.get(name)
            if not isinstance(residual, cp.Expression) or residual.shape != shape:
                raise _ShapeError(
                    f"The residual of term {name!r} must be a cvxpy expression of shape {shape}, "
                    f"not {getattr(residual, 'shape', residual)}."
                )
            if (loss := losses.get(name, self.losses[name])) is not self.losses[name]:
                if not check_loss(loss).convex:
                    raise not_convex(name, loss)
                additions.losses[name] = loss
        additions.variables, additions.named = statement.variables, statement._named
        additions.reads_losses = getattr(statement.losses, "read", True)


class _ShapeError(InputError):
    """A fault that an extension written for one frame would have in a longer window."""
