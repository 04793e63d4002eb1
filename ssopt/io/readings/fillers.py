"""Dropouts that a recorder wrote as numbers, such as 0 or -9999."""

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.errors import listing, notice
from ssopt.io.tables.cells import quote
from ssopt.io.tables.units import HIGHEST_VOLTAGE
from ssopt.models.meters import Meters

_NINES = [10.0**n - last for n in range(3, 13) for last in (1, 0.1, 0.01, 0.001)]
_INTEGER_LIMITS = [2.0**n - less for n in (15, 16, 31, 32) for less in (0, 1)]
_FILLERS = np.round([*_NINES, *_INTEGER_LIMITS], 3)
_ABSURD = 1e15


def check_fillers(meters: Meters, z: Floats, scale: Floats, source: str) -> None:
    """Warn of readings that cannot be, and of well-known fillers. `z / scale` is as written."""
    # A filler is a meter's least or greatest reading, so most meters need no closer look.
    ends = np.array([np.fmin.reduce(z), np.fmax.reduce(z)])
    vm, im = meters.of_type("vm"), meters.of_type("im")
    voltage = meters.of_type("vm", "v_re", "v_im")
    high = voltage & (np.abs(ends) > HIGHEST_VOLTAGE).any(axis=0)
    if high.any():  # where most are high, the unit is at fault, and has its own warning
        sizes = np.abs(z[:, voltage])
        high &= 2 * np.count_nonzero(sizes > HIGHEST_VOLTAGE) < np.count_nonzero(sizes >= 0)
    with np.errstate(over="ignore"):
        odd = high | ((vm | im) & (ends[0] <= 0)) | _is_filler(ends / scale).any(axis=0)
        which = np.flatnonzero(odd)
        z, sigma, written = z[:, which], meters.sigma[which], z[:, which] / scale[which]
    # Noise can take a current near zero below it, but not far, and not to a round number.
    negative = (z < 0) & ((z < -5 * sigma) | np.isclose(written, np.round(written), 1e-12, 0))
    notes, reported = [], np.zeros(z.shape, dtype=bool)
    for what, found in (
        ("a voltage magnitude of zero or less", vm[which] & (z <= 0)),
        ("a current magnitude below zero", im[which] & negative),
        (f"a voltage beyond {HIGHEST_VOLTAGE} p.u.", high[which] & (np.abs(z) > HIGHEST_VOLTAGE)),
        ("a value that looks like a filler", _apart(z, _is_filler(written), sigma)),
    ):
        if (found := found & ~reported).any():
            labels = listing((quote(meters.label(i)) for i in which[found.any(axis=0)]), 5)
            first = f"{written[found][0]:.10g}"
            notes.append(f"{labels} has {what}, such as {first}: {found.sum():,} in all.")
            reported |= found
    if notes:
        notice(
            f"{source}: {' '.join(notes)} These count as readings. If they are dropouts, empty "
            "all of that device's cells there."
        )


def _is_filler(written: Floats) -> Mask:
    size = np.minimum(np.abs(written), _ABSURD)
    nearest = np.round(size, 3)
    return (size == _ABSURD) | (np.isin(nearest, _FILLERS) & np.isclose(size, nearest, 1e-12, 0))


def _apart(z: Floats, suspect: Mask, sigma: Floats) -> Mask:
    """The suspects that are far from their meter's other readings: 999 kW may well be read."""
    others = np.where(suspect, np.nan, z)
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    reach = high - low + 10 * sigma
    return suspect & ~((z >= low - reach) & (z <= high + reach))
