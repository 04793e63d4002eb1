"""pandapower's lines, transformers and impedances as pi sections, with its default models.

Each function gives a table of branches whose ends are rows of the bus table.
"""

from typing import Any

import numpy as np
import pandas as pd

from ssopt.arrays import Complexes, Floats, Ints, Mask
from ssopt.errors import notice
from ssopt.io.networks.pandapower.tables import Elements, Net

WINDINGS = ("hv", "mv", "lv")
SIDES: dict[str, tuple[str, ...]] = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": WINDINGS,
    "impedance": ("from", "to"),
}
_SWITCH_IMPEDANCE = (2 + 1j) / np.sqrt(5)  # pandapower takes r/x to be 2


def label(table: str, index: int, side: str = "") -> str:
    """What the `element` column calls the branch that has this side of this element."""
    return f"{table} {index} {side}" if table == "trafo3w" else f"{table} {index}"


def _sections(
    table: Elements, ends: tuple[Ints, Ints], z: Any, y: Any = 0j, side: str = "", **more: Any
) -> pd.DataFrame:
    """Series impedance `z` and shunt `y` at the from end. `z_to` and `y_to` may differ."""
    z_extra, y_extra = more.pop("z_to", z) - z, 2 * (more.pop("y_to", y) - y)
    columns = {"from_bus": ends[0], "to_bus": ends[1], "r": z.real, "x": z.imag}
    columns |= {"g": 2 * y.real, "b": 2 * y.imag, "ratio": 1.0, "shift": 0.0}
    columns |= {"in_service": table.on, "r_asym": z_extra.real, "x_asym": z_extra.imag}
    columns |= {"g_asym": y_extra.real, "b_asym": y_extra.imag}
    names = np.array([label(table.name, k, side) for k in table.index], dtype=object)
    return pd.DataFrame(columns | more | {"element": names})


def _ends(table: Elements) -> tuple[Ints, Ints]:
    near, far = (table.rows_in("bus", f"{side}_bus") for side in SIDES[table.name])
    return near, far


def lines(net: Net, kv: Floats, base: float) -> pd.DataFrame:
    line = net["line"]
    ends, length = _ends(line), line.number("length_km")
    count, ohms = line.number("parallel", 1.0, positive=True), kv[ends[0]] ** 2 / base
    z = line.number("r_ohm_per_km") + 1j * line.number("x_ohm_per_km")
    charging = 2e-9 * np.pi * net.positive("f_hz") * line.number("c_nf_per_km")
    y = 1e-6 * line.number("g_us_per_km", 0.0) + 1j * charging
    return _sections(line, ends, z * length / count / ohms, y * length * count * ohms / 2)


def impedances(net: Net, base: float) -> pd.DataFrame:
    table = net["impedance"]
    scale = base / table.number("sn_mva", positive=True)
    z, z_to = (table.number(f"r{w}_pu") + 1j * table.number(f"x{w}_pu") for w in ("ft", "tf"))
    y, y_to = (table.number(f"g{e}_pu", 0.0) + 1j * table.number(f"b{e}_pu", 0.0) for e in "ft")
    return _sections(
        table, _ends(table), z * scale, y / scale, z_to=z_to * scale, y_to=y_to / scale
    )


def switches(net: Net, ends: tuple[Ints, Ints], ohms: Floats, kv: Floats, base: float) -> Any:
    return _sections(net["switch"], ends, _SWITCH_IMPEDANCE * ohms * base / kv[ends[0]] ** 2)


def ward_impedances(net: Net, inner: Ints, kv: Floats, base: float) -> pd.DataFrame:
    ward = net["xward"]
    at = ward.rows_in("bus", "bus")
    z = ward.number("r_ohm") + 1j * ward.number("x_ohm")
    return _sections(ward, (at, inner), z * base / kv[at] ** 2)


def transformers(net: Net, kv: Floats, base: float) -> pd.DataFrame:
    trafo = net["trafo"]
    rating, count = (trafo.number(c, d, True) for c, d in (("sn_mva", None), ("parallel", 1.0)))
    turns = {side: trafo.number(f"vn_{side}_kv", positive=True) + 0j for side in ("hv", "lv")}
    for changer in ("tap", "tap2"):
        factor, where = _tap(net, trafo, changer), trafo.words(f"{changer}_side")
        turns = {side: np.where(where == side, n * factor, n) for side, n in turns.items()}
    turns["hv"] = turns["hv"] * np.exp(1j * np.radians(trafo.number("shift_degree", 0.0)))
    z = _short_circuit(net, trafo, "") / rating / count
    share = [trafo.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance")]
    z_hv = z.real * share[0] + 1j * z.imag * share[1]
    y = _magnetising(trafo, rating) * count
    return _tee(trafo, _ends(trafo), (turns["hv"], turns["lv"]), (z_hv, z - z_hv), y, kv, base)


def three_winding(net: Net, star: Ints, kv: Floats, base: float) -> list[pd.DataFrame]:
    """A branch from the hv bus to the star point, and one from there to each other bus."""
    trafo = net["trafo3w"]
    rating = [trafo.number(f"sn_{side}_mva", positive=True) for side in WINDINGS]
    rated = [trafo.number(f"vn_{side}_kv", positive=True) for side in WINDINGS]
    # The tests named hv, mv and lv are between hv and mv, mv and lv, and lv and hv.
    pairs = [
        _short_circuit(net, trafo, f"_{side}") / np.minimum(rating[k], rating[(k + 1) % 3])
        for k, side in enumerate(WINDINGS)
    ]
    factor, inside = _tap(net, trafo, "tap"), trafo.flag("tap_at_star_point")
    idle = inside & (factor != 1) & np.isnan(trafo.number("tap_step_degree", np.nan))
    idle &= ~trafo.flag("tap_dependency_table")
    if (idle & trafo.on).any():
        notice(
            f"{net.source}: as in pandapower, the tap at the star point of {trafo.listed(idle)} "
            "has no effect, because tap_step_degree is empty. Set it to 0."
        )
    result = []
    for k, side in enumerate(WINDINGS):
        tap = np.where((trafo.words("tap_side") == side) & ~idle, factor, 1)
        outer, inner = rated[k] * np.where(inside, 1, tap), rated[0] / np.where(inside, tap, 1)
        ends = trafo.rows_in("bus", f"{side}_bus"), star
        turns: tuple[Any, Any] = outer, inner
        if side != "hv":
            shift = np.radians(trafo.number(f"shift_{side}_degree", 0.0))
            ends, turns = (ends[1], ends[0]), (inner * np.exp(1j * shift), outer)
        z = (pairs[k] + pairs[k - 1] - pairs[k - 2]) / 2
        y = _magnetising(trafo, rating[k]) * (trafo.words("loss_side", "hv") == side)
        result.append(_tee(trafo, ends, turns, (z / 2, z / 2), y, kv, base, side))
    return result


def _tee(
    table: Elements,
    ends: tuple[Ints, Ints],
    turns: tuple[Complexes, Complexes],
    legs: tuple[Complexes, Complexes],
    y: Complexes,
    kv: Floats,
    base: float,
    side: str = "",
) -> pd.DataFrame:
    """A T section, in per unit on 1 MVA and its own tapped voltage, as the equal pi section."""
    near, far = (n / kv[end] for n, end in zip(turns, ends, strict=True))
    scale = base * np.abs(far) ** 2
    z = legs[0] + legs[1] + legs[0] * legs[1] * y
    y_from, y_to = (y * leg / z / scale for leg in legs[::-1])
    tap = {"ratio": np.abs(near / far), "shift": np.degrees(np.angle(near / far))}
    return _sections(table, ends, z * scale, y_from, side, y_to=y_to, **tap)


def _short_circuit(net: Net, trafo: Elements, test: str) -> Complexes:
    """The impedance from a short-circuit test, in per unit of the rating."""
    outdated = trafo.flag("tap_dependent_impedance") & trafo.on
    if not test.endswith(("mv", "lv")):
        why = "spline characteristics are not supported; use a trafo_characteristic_table"
        trafo.fault(outdated, "tap_dependent_impedance", why)
    size, r = (
        tabulated(net, trafo, column, trafo.number(column))
        for column in (f"vk{test}_percent", f"vkr{test}_percent")
    )
    trafo.fault((np.abs(r) > np.abs(size)) & trafo.on, f"vkr{test}_percent", "{} is more than vk")
    return (r + 1j * np.sign(size) * np.sqrt(np.maximum(size**2 - r**2, 0))) / 100


def _magnetising(trafo: Elements, rating: Floats) -> Complexes:
    loss, size = trafo.number("pfe_kw") / 1000, trafo.number("i0_percent") / 100 * rating
    return loss - 1j * np.sqrt(np.maximum(size**2 - loss**2, 0))


def _tap(net: Net, trafo: Elements, changer: str) -> Complexes:
    """What the tap changer multiplies its winding's voltage by."""
    position, neutral = (trafo.number(f"{changer}_{c}", np.nan) for c in ("pos", "neutral"))
    steps = np.nan_to_num(position - neutral)
    size = steps * trafo.number(f"{changer}_step_percent", 0.0) / 100
    angle = np.radians(trafo.number(f"{changer}_step_degree", 0.0))
    column = f"{changer}_changer_type"
    kind = trafo.words(column)
    if column not in trafo and (net.version < (3,) or f"{changer}_phase_shifter" in trafo):
        kind = np.where(trafo.flag(f"{changer}_phase_shifter"), "Ideal", "Ratio")
    ideal, ratio = kind == "Ideal", (kind == "Ratio") | (kind == "Symmetrical")
    both = ideal & (angle != 0) & (size != 0) & trafo.on
    trafo.fault(both, column, "an ideal phase shifter takes a step in degrees or percent, not both")
    turn = np.where(angle != 0, steps * angle, 2 * np.arcsin(size / 2))
    factor = np.where(ideal, np.exp(1j * turn), 1 + ratio * size * np.exp(1j * angle))
    if changer != "tap":
        return factor
    turn = np.radians(tabulated(net, trafo, "angle_deg", np.angle(factor, deg=True)))
    return np.exp(1j * turn) * tabulated(net, trafo, "voltage_ratio", np.abs(factor)) + 0j


def uses_characteristic(table: Elements) -> Mask:
    flag = "step_dependency_table" if table.name == "shunt" else "tap_dependency_table"
    return table.flag(flag) & table.on


def tabulated(net: Net, table: Elements, column: str, otherwise: Floats) -> Floats:
    """The value at each element's present step, for those that have a characteristic table."""
    uses = uses_characteristic(table)
    if not uses.any():
        return otherwise
    kind, step = ("shunt", "step") if table.name == "shunt" else ("trafo", "tap_pos")
    curves = net[f"{kind}_characteristic_table"]
    points = zip(curves.number("id_characteristic"), curves.number("step"), strict=True)
    known = dict(zip(points, curves.number(column, np.nan), strict=True))
    wanted = (table.number(c, np.nan) for c in ("id_characteristic_table", step))
    found = np.array([known.get(point, np.nan) for point in zip(*wanted, strict=True)])
    table.fault(uses & np.isnan(found), step, f"{curves.name} has no {column} for step {{}}")
    return np.where(uses, found, otherwise)
