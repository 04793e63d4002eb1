"""The primitive admittance of a transformer, from its connection and its rating."""

import re
from functools import lru_cache

import numpy as np
import scipy.linalg

from ssopt.arrays import Complexes, Floats

CENTRE_TAP = "centre-tap"
HOW_TO_CONNECT = f"a vector group such as YNyn0, Dyn1, YNd11, Yd1 or Dd0, or {CENTRE_TAP}"
# The shares of a service transformer's r and x that lie in its primary and in each half of its
# secondary, for interlaced windings (Kersting, Distribution System Modeling and Analysis).
_PRIMARY, _HALF = (0.5, 0.8), (1.0, 0.4)
_ROOT3 = 3**0.5


def primitive(
    connection: str, phases: tuple[int, ...], kva: float, kv: tuple[float, float], z: complex
) -> tuple[tuple[int, ...], Complexes]:
    """The conductors at the to end, and the matrix in siemens on those of both ends.

    The voltages `kv` are line to line, and z is in per unit of the rating. It raises a ValueError,
    with the reason, for a connection that it does not know.
    """
    if connection.strip().lower().replace("center", "centre") == CENTRE_TAP:
        return (0, 1), _centre_tapped(len(phases), kva, kv, z)
    first, second, floating = _windings(connection.strip().lower(), len(phases))
    across = np.hstack([first / kv[0], -second / kv[1]])
    Y = across.T @ across * (kva / len(across) / 1000 / z)
    if floating:
        # No current leaves a floating neutral: the windings share no common current.
        common = across.T @ np.ones(len(across))
        Y -= np.outer(common, common) * (kva / len(across) ** 2 / 1000 / z)
    return phases, Y


@lru_cache(maxsize=64)
def _windings(connection: str, count: int) -> tuple[Floats, Floats, bool]:
    """Each side's winding voltages from its conductors', in per unit of a line voltage of 1."""
    if (found := re.fullmatch(r"(yn|y|d)(yn|y|d)(\d*)", connection)) is None:
        raise ValueError(f"{{}} is not {HOW_TO_CONNECT}")
    sides, mixed = found.groups()[:2], (found[1] == "d") != (found[2] == "d")
    if count == 3 and mixed and not found[3]:
        raise ValueError("{} needs its clock number, 1 or 11 for a lag or a lead of 30°")
    clock = int(found[3] or 0)
    if count != 3:
        if clock or sides not in (("yn", "yn"), ("d", "d")) or (sides[0], count) == ("d", 1):
            raise ValueError("on fewer than three phases, {} must be YNyn, or Dd between two")
        alone = np.array([[1.0, -1.0]]) if sides[0] == "d" else _ROOT3 * np.eye(count)
        return alone, alone, False
    if clock > 11 or clock % 2 != mixed:
        raise ValueError(f"{{}} needs an {'odd' if mixed else 'even'} clock number below 12")
    wye, delta = _ROOT3 * np.eye(3), np.eye(3) - np.roll(np.eye(3), 1, axis=1)
    first, second = (delta if side == "d" else wye for side in sides)
    # A delta winding leads its phase by one hour. Rolling the phases turns by four, a sign by six.
    hours = (clock + (sides[0] == "d") - (sides[1] == "d")) % 12
    sign = -1 if hours % 4 else 1
    return first, sign * np.roll(second, (hours + 6 * (sign < 0)) // 4, axis=0), "y" in sides


def _centre_tapped(count: int, kva: float, kv: tuple[float, float], z: complex) -> Complexes:
    """Three windings on one core. The halves of the secondary are a and b, to a grounded tap."""
    if count > 2:
        raise ValueError("a {} transformer is on one phase, or between two")
    primary = np.array([[1.0, -1.0]]) if count == 2 else np.array([[_ROOT3]])
    volts = scipy.linalg.block_diag(primary / kv[0], np.diag([2.0, -2.0]) / kv[1])
    y = 1 / np.array([z.real * r + 1j * z.imag * x for r, x in (_PRIMARY, _HALF, _HALF)])
    return np.asarray(volts.T @ (np.diag(y) - np.outer(y, y) / y.sum()) @ volts * (kva / 1000))
