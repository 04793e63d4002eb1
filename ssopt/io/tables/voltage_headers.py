"""Which column of a table of bus voltages is which, and in what unit."""

import re

from ssopt.errors import listing, notice
from ssopt.io.tables import header_units, headers, units
from ssopt.io.tables.cells import Table, key, quote, report

_SYNONYMS = {
    "vm": "vm v u v_mag v_magnitude mag magnitude voltage voltage_mag voltage_magnitude",
    "va": "va v_ang v_angle ang angle theta phase_angle voltage_ang voltage_angle",
}
_FIELDS = {key(word): field for field, words in _SYNONYMS.items() for word in words.split()}
KNOWN = [*headers.KNOWN, *_FIELDS, "vm_pu", "vm_kv", "va_deg", "va_degree", "va_rad"]
# What tables of results carry beside the voltages.
_BESIDE = r"v[ma]std|unbalance(std)?|(bus)?name|frame|step"


def voltage_columns(table: Table, by_phase: bool) -> tuple[dict[str, int], dict[str, str]]:
    """The columns of `bus`, `vm`, `va` and any time, and the units of `vm` and `va`."""
    at = headers.place_columns(table, by_phase)
    unit, faults = {}, []
    for j, header in enumerate(table.headers):
        stem, named = header_units.split(header.replace("|", ""))
        place = f"{table.source}, column {quote(header)}"
        if key(header) in ("unit", "units"):
            faults.append(
                f"{place}: give the units in the headers, as in 'vm (kV)' and 'va (rad)'."
            )
        if (field := _FIELDS.get(key(stem))) is None:
            continue
        if at.setdefault(field, j) != j:
            both = f"{quote(table.headers[at[field]])} and {quote(header)}"
            faults.append(f"{table.source}: {both} are both the column {field!r}. Keep one.")
        elif len(named) > 1 or not set(named) <= set(units.suitable(field)):
            choices = listing(units.suitable(field))
            faults.append(f"{place}: {field} cannot be in {listing(named)}; use one of {choices}.")
        unit[field] = named[0] if named else ""
    if lacking := [
        field for field in ("bus", *["phase"] * by_phase, "vm", "va") if field not in at
    ]:
        faults.append(
            f"{table.source} has no column {listing(map(repr, lacking))}. A truth has a row for "
            f"each frame and bus, under the headers time (or frame), bus, {'phase, ' * by_phase}vm "
            "and va. Its columns "
            f"are: {listing(map(quote, table.headers))}."
        )
    if faults:
        raise report(faults, len(faults))
    others = [table.headers[j] for j in headers.unused(table, at.values())]
    if others := [header for header in others if not re.fullmatch(_BESIDE, key(header))]:
        notice(f"{table.source}: ignored the column {listing(map(quote, others))}.")
    return at, unit
