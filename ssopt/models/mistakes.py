"""The mistakes of sign and unit that are often made in a grid's readings."""

from collections.abc import Iterator

import numpy as np

from ssopt.arrays import Floats, Mask
from ssopt.models.hooks import Mistake
from ssopt.models.meters import AT_BUS, Meters


def wrong_factors(
    meters: Meters, z: Floats, base_mva: float, excess: float, voltages: tuple[float, str]
) -> Iterator[Mistake]:
    """`excess` is that of the powers over the case's own, and `voltages` what those may be."""
    power, angle = meters.of_type("p", "q") & ~np.isnan(z), meters.of_type("va", "ia")
    at_bus = meters.to_bus == AT_BUS
    factors: list[tuple[Mask, float, str]] = [
        (power & at_bus, -1, "the injections have the opposite sign (generation is positive)"),
        (power & ~at_bus, -1, "the flows have the opposite sign (leaving `bus` is positive)"),
        (angle, np.pi / 180, "the angles are degrees given as radians"),
        (angle, 180 / np.pi, "the angles are radians given as degrees"),
        (meters.of_type("vm", "v_re", "v_im"), voltages[0], f"the voltages are {voltages[1]}"),
    ]
    if (power & at_bus).any() and (power & ~at_bus).any():
        factors.append((power, -1, "all powers have the opposite sign (generation is positive)"))
    # Powers that are said to be too large must first be so, beside the case's own. Any factor that
    # is too large fits as well, so only the one nearest to that is tried.
    likely = excess if excess > 0 else base_mva
    k = min(base_mva, 100.0, 1000.0, 1000 * base_mva, key=lambda k: abs(np.log(k / likely)))
    if k > 1 and not excess < k**0.5:
        words = f"the powers are {k:g} times too large (MW or kW given as per unit?)"
        factors.append((power, 1 / k, words))
    for rows, factor, words in factors:
        if rows.any():
            yield np.where(rows, factor * z, z), words, 0 < factor < 1


def excess_over(powers: Floats, usual: Floats) -> float:
    return float(np.quantile(np.abs(powers), 0.75) / (np.quantile(np.abs(usual), 0.75) or np.nan))
