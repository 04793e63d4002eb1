"""The rows that determine a model's state, and words for what they leave free."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Ints, Mask, Sparse, compact
from ssopt.errors import UnobservableError, either, listing
from ssopt.linalg.patterns import unit_rows
from ssopt.models.base import Model


def prior_rows(model: Model) -> tuple[Sparse, Floats] | None:
    """A and b of the priors of the extra unknowns, in sigmas, if any has one."""
    first = model.n_states - len(model.extra_unknowns)
    known = [(first + k, u.value, u.std) for k, u in enumerate(model.extra_unknowns) if u.std]
    if not known:
        return None
    columns, mean, std = map(np.array, zip(*known, strict=True))
    return unit_rows(columns, model.n_states, 1 / std), mean / std


def determining_rows(model: Model, present: Mask, x: Floats | None = None) -> tuple[Sparse, Ints]:
    """The rows of these readings near x, the equalities and the priors; and the readings used."""
    x = model.generic_state() if x is None else x
    rows = model.linearise(np.where(present, model.checked_measure(x), np.nan), x)
    used = np.flatnonzero(rows.present)
    more = [part[0] for part in (model.equalities(x), prior_rows(model)) if part is not None]
    return compact(sp.vstack([rows.A[used], *more]).tocsr()), used


def free_buses(model: Model, free: Mask) -> list[Any]:
    if model.net is None or model.state_positions is None:
        return []
    positions = model.state_positions[free]
    return model.net.buses_at(positions[positions >= 0])


def undetermined(model: Model, free: Mask, limit: int = 30) -> str:
    first, parts = model.n_states - len(model.extra_unknowns), []
    if names := [
        u.name for u, lost in zip(model.extra_unknowns, free[first:], strict=True) if lost
    ]:
        parts.append(f"the unknown{'s' * (len(names) > 1)} {listing(map(repr, names), limit)}")
    if buses := free_buses(model, free):
        parts.append(f"bus{'es' * (len(buses) > 1)} {listing(buses, limit)}")
    elif (states := np.flatnonzero(free[:first])).size:
        parts.append(f"state{'s' * (len(states) > 1)} {listing(states, limit)}")
    return ", nor ".join(parts)


def unobservable_error(model: Model, free: Mask, missing: int = 0) -> UnobservableError:
    """The error for these undetermined states, with `missing` readings absent from the frame."""
    cause = f"With {missing} of its {model.n_meters} readings missing, this frame does"
    check = "`ssopt check` or " if model.net is not None else ""
    details = either(f"{check}ssopt.observability(model)", "`ssopt check`")
    partial = either("unobservable='nan'", "--partial")
    near = " near the start" * (not model.linear and model.net is None)
    extra = free[model.n_states - len(model.extra_unknowns) :].any()
    return UnobservableError(
        f"{cause if missing else 'The meters do'} not determine {undetermined(model, free)}{near}: "
        f"the state is unobservable.{' Leave an unknown out, or give it a prior.' * bool(extra)} "
        f"Run {details} for details, or estimate the rest with {partial}.",
        free_buses(model, free),
    )
