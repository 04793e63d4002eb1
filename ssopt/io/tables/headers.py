"""Which column of a measurement table is which."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssopt.errors import InputError, either, listing, notice
from ssopt.io.tables import header_units
from ssopt.io.tables.cells import Table, as_text, empty, key, matches, quote, report
from ssopt.io.tables.text import option

_SYNONYMS = {
    "type": "kind meas_type measurement_type meter_type quantity",
    "bus": "from_bus from fbus bus_from bus_i bus_id bus_no bus_num bus_number node from_node",
    "to_bus": "to tbus bus_to bus_j to_node",
    "circuit": "ckt circuit_id circuit_no",
    "phase": "phases ph conductor",
    "value": "values val reading measured z",
    "sigma": "sigmas std std_dev stdev sd std_deviation standard_deviation",
    "unit": "units",
    "time": "times timestamp timestamps datetime",
    "name": "names meter_name",
}
# These serve only if no column has one of the names above.
_SECOND_CHOICES = {
    "value": "measurement",
    "time": "t ts utc seconds date frame step snapshot sample",
    "name": "meter label tag signal channel meter_id",
}
_FIELDS = {key(word): f for f, words in _SYNONYMS.items() for word in [f, *words.split()]}
KNOWN = [*_FIELDS, *" ".join(_SECOND_CHOICES.values()).split()]
# With these, the header of a long table that was given as a wide one is still found.
BESIDE_METERS = ["time", "timestamp", "value"]
_WITH_UNITS = ("value", "sigma")
_TIME_WITH_UNIT = r"(time|timestamp|datetime|t)(utc|gmt|local|s|sec|seconds|ms|us|ns|min|h)"
_INDEX = r"(unnamed\d*|index|level0)?"
STATUS = r"status|quality|valid|flag|stat$|inservice"
_NO_READING = STATUS + r"|freq|rocof|dfdt|comment|remark|descr|hz$|^(notes?|id|no|row|f)$"
# To ignore one of these would put a reading at the wrong place, or give it the wrong sign.
_BRANCH_END = r"(branch|line|meas|measurement|meter)?(side|end|terminal|direction|sign)"
_BRANCH = r"(branch|line|trafo|transformer)(id|no|num|number|idx|index)?"


def _field(header: str) -> str:
    return "time" if re.fullmatch(_TIME_WITH_UNIT, key(header)) else _FIELDS.get(key(header), "")


def holds_no_labels(header: str) -> bool:
    """Whether this is a known column, none of whose cells can start with a # of its own."""
    return _field(header) not in ("", "name") or key(header) in _SECOND_CHOICES["time"].split()


def _find(table: Table, fields: Collection[str], free: list[int]) -> dict[str, int]:
    """The column of each of these fields that the table has, and of a `date` beside the time."""
    found: dict[str, int] = {}
    for j in free:
        if (field := _field(table.headers[j])) in fields and found.setdefault(field, j) != j:
            both = f"{quote(table.headers[found[field]])} and {quote(table.headers[j])}"
            raise InputError(f"{table.source}: {both} are both the column {field!r}. Keep one.")
    keys = {key(table.headers[j]): j for j in reversed(free)}
    if "time" in found and "date" in keys and len(table):
        clock = table.columns[found["time"]][:1].cast(pa.string())
        if matches(clock, r"^\d\d?:").all():
            found["date"] = keys["date"]
    for field in _SECOND_CHOICES.keys() & fields:
        for word in _SECOND_CHOICES[field].split():
            if key(word) in keys:
                found.setdefault(field, keys[key(word)])
    return found


def _find_with_units(table: Table, found: dict[str, int]) -> dict[str, int]:
    """Columns such as `value (MW)`. Beside a plain `value`, they are the user's own."""
    stems = replace(table, headers=[header_units.split(header)[0] for header in table.headers])
    for field in _WITH_UNITS:
        free = [j for j, stem in enumerate(stems.headers) if _field(stem) == field]
        if field not in found and len(free) > 1:
            both = " and ".join(quote(table.headers[j]) for j in free[:2])
            raise InputError(f"{table.source}: {both} are both the column {field!r}. Keep one.")
    free = [j for j in range(len(table.headers)) if j not in found.values()]
    return _find(stems, set(_WITH_UNITS) - found.keys(), free)


def unit_of_values(table: Table, at: dict[str, int]) -> tuple[str, int]:
    """The unit that the header of `value` or `sigma` names, and that column; or "" and -1."""
    named: dict[str, int] = {}
    for field, j in at.items():
        for unit in header_units.split(table.headers[j])[1]:
            place = f"{table.source}, column {_headers(table, [j])}"
            if unit == "%" and field == "sigma":
                raise InputError(
                    f"{place}: a percentage could be of the reading, of the meter's range or of "
                    "the base. Give each sigma in the unit of its reading."
                )
            if field in _WITH_UNITS:
                named.setdefault(unit, j)
            elif unit in ("%", "deg"):  # a symbol is no part of the key that found this column
                raise InputError(f"{place}: {field!r} cannot be in {unit}.")
    if len(named) > 1:
        raise InputError(
            f"{table.source}, column {_headers(table, dict.fromkeys(named.values()))}: the units "
            f"{listing(named)} conflict. A value and its sigma have one unit; if it differs from "
            "row to row, give it in a column 'unit'."
        )
    return next(iter(named.items()), ("", -1))


def _is_index(table: Table, j: int) -> bool:
    return j < 2 and bool(re.fullmatch(_INDEX, key(table.headers[j])))


def unused(table: Table, used: Iterable[int]) -> list[int]:
    """The other columns that hold something which might have been meant for ssopt."""
    return [
        j
        for j in sorted(set(range(len(table.headers))) - set(used))
        if not _is_index(table, j)
        and not re.search(_NO_READING, key(table.headers[j]))
        and not empty(table.columns[j]).all()
    ]


def _headers(table: Table, columns: Iterable[int]) -> str:
    return listing(quote(table.headers[j]) if table.headers[j] else j + 1 for j in columns)


def _resembles(header: str, field: str) -> bool:
    word = key(header)
    names = [name for name, meaning in _FIELDS.items() if meaning == field and len(name) > 3]
    if difflib.get_close_matches(word, names, 1, 0.74) or sorted(word) == sorted(key(field)):
        return True
    return len(word) > 2 and word != "bus" and (key(field) in word or key(field).startswith(word))


def with_one_bus_column(table: Table) -> Table:
    """Join `bus` and `from_bus`, where injections have the one and flows the other."""
    both = [j for j, header in enumerate(table.headers) if _field(header) == "bus"]
    if len(both) != 2 or not len(table):
        return table
    one, other = (table.columns[j].cast(pa.string()) for j in both)
    differs = np.asarray(pc.not_equal(one, other).fill_null(False))
    why = f"{{}} is not the bus in {quote(table.headers[both[0]])}; keep the one where it is read"
    table.fault(differs, both[1], why)
    table.check()
    headers, columns = list(table.headers), list(table.columns)
    columns[both[0]] = pc.coalesce(one, other)
    del headers[both[1]], columns[both[1]]
    return replace(table, headers=headers, columns=columns)


def _time_in_index(table: Table) -> dict[str, int]:
    """The first column, if it is that of a DataFrame indexed by time, with no name."""
    if not table.headers or not _is_index(table, 0):
        return {}
    index = table.columns[0]
    timed = matches(index.cast(pa.string()), r"\d[-/:]\d|\d\.\d*[1-9]").any()
    return {"time": 0} if timed or pa.types.is_temporal(index.type) else {}


def place_columns(table: Table, by_phase: bool) -> dict[str, int]:
    """Those of the place and the time, for a table whose other columns are not readings."""
    fields = "bus", "time", *["phase"] * by_phase
    return _time_in_index(table) | _find(table, fields, list(range(len(table.headers))))


def long_columns(table: Table, required: Collection[str]) -> dict[str, int]:
    """The columns of a long table, or of a table of meters."""
    fields = [field for field in _SYNONYMS if field != "phase" or field in required]
    found = _find(table, fields, list(range(len(table.headers))))
    found |= _find_with_units(table, found)
    found = _time_in_index(table) | found
    others = unused(table, found.values())
    faults = []
    for field in (field for field in fields if field not in found):
        alike = [j for j in others if _resembles(table.headers[j], field)]
        if alike and (field != "name" or field in required):  # a lost label changes no number
            faults.append(
                f"{table.source}, column {_headers(table, alike[:1])}: did you mean {field!r}? "
                "Rename the column, or remove it."
            )
        elif field in required:
            why = (
                f", so {table.line(0)} and the rest do not say which phase of the feeder they read"
                if field == "phase" and len(table)
                else ""
            )
            faults.append(f"{table.source} has no column {field!r}{why}.")
    placing = _BRANCH_END if "to_bus" in found else f"{_BRANCH_END}|{_BRANCH}"
    faults += [
        f"{table.source}, column {_headers(table, [j])}: a flow is placed by 'bus' and 'to_bus' "
        "alone. It is read at 'bus', and is positive when it leaves there. Write the rows so, "
        "then remove this column."
        for j in others
        if re.fullmatch(placing, key(table.headers[j]))
    ]
    if any(field not in found for field in required):
        faults.append(f"Its columns are: {_headers(table, range(len(table.headers)))}.")
        if "name" not in required and not found.keys() & {"type", "value"}:
            faults.append(
                f"A wide table needs a table of its meters, as in {option('meters', 'meters.csv')}."
            )
    if faults:
        raise report(faults, len(faults))
    if len(table) > 1:
        texts = (as_text(cells[0].as_py()) or "" for cells in table.columns)
        if not any(re.search(r"\d", text) for text in texts):
            raise InputError(
                f"{table.source}, {table.line(0)} has no numbers. If it is a second header, "
                "delete it, and give each row's unit in a column 'unit'."
            )
    if others:
        notice(f"{table.source}: ignored the column {_headers(table, others)}.")
    return found


def wide_columns(table: Table, names: list[str]) -> tuple[list[int], dict[str, int]]:
    """The column of each meter, and those of the time."""
    candidates = _candidates(table.headers, names)
    if not any(candidates) and "value" in map(_field, table.headers):
        raise InputError(
            f"{table.source} is a long table, whose rows must each have a type, bus and sigma. "
            f"Leave out {either('meters', '--meters')}, or give each meter a column."
        )
    columns = [js[0] for js in candidates if js]
    free = sorted(set(range(len(table.headers))) - set(columns))
    found = _find(table, ["time"], free)
    if "time" not in found and 0 in free and _is_index(table, 0):
        found["time"] = 0
    others = unused(table, [*columns, *found.values()])

    faults = [
        f"{table.source} has {len(js)} columns for the meter {quote(name)}. Keep one."
        for name, js in zip(names, candidates, strict=True)
        if len(js) > 1
    ]
    if lacking := [name for name, js in zip(names, candidates, strict=True) if not js]:
        faults.append(
            f"{table.source} has no column for the meter {listing(map(quote, lacking))}. "
            "Correct the name, or take the meter out of the table of meters."
            + f" No meter has the column {_headers(table, others)}."
            * bool(others)
        )
    elif others and "time" not in found and len(table) > 1 and not faults:
        faults.append(
            f"{table.source} has no column 'time', and no meter has the column "
            f"{_headers(table, others)}. Name the time column 'time'."
        )
    if faults:
        raise report(faults, len(faults))
    if others:
        notice(f"{table.source}: ignored the column {_headers(table, others)}, which no meter has.")
    return columns, found


def _candidates(headers: list[str], names: list[str]) -> list[list[int]]:
    """Each meter's columns: by its very name, else by a like one, else by one with a unit added."""
    exact: dict[str, list[int]] = {}
    for j, header in enumerate(headers):
        exact.setdefault(header, []).append(j)
    result = [exact.get(name, []) for name in names]
    for spelt in (str, header_units.without_bracketed):
        if all(result):
            break
        taken = {j for js in result for j in js}
        free: dict[str, dict[int, set[int]]] = {}
        for j in (j for j in range(len(headers)) if j not in taken):
            letters, breaks = _folded(spelt(headers[j]))
            free.setdefault(letters, {})[j] = breaks
        for k in (k for k, js in enumerate(result) if not js):
            letters, breaks = _folded(names[k])
            alike = free.get(letters, {})
            # One may leave out breaks that the other has, but P_AB_C is not P_A_BC.
            result[k] = [j for j, other in alike.items() if breaks <= other or other <= breaks]
            for j in result[k]:
                del alike[j]
    if not all(result):
        _match_run_together(headers, names, result)
    return result


def _match_run_together(headers: list[str], names: list[str], result: list[list[int]]) -> None:
    """P12 may be P_1_2, if nothing else could be either of them. It may also be bus 12, so warn."""
    taken = {j for js in result for j in js}
    groups: dict[str, tuple[list[int], list[int]]] = {}
    for side, texts in enumerate((headers, names)):
        for i, text in enumerate(texts):
            if not (result[i] if side else i in taken):
                groups.setdefault(_folded(text)[0].replace(" ", ""), ([], []))[side].append(i)
    guessed = []
    for js, ks in groups.values():
        if len(js) == len(ks) == 1 and (headers[js[0]].isalnum() or names[ks[0]].isalnum()):
            result[ks[0]] = js
            guessed.append(f"{quote(headers[js[0]])} as {quote(names[ks[0]])}")
    if guessed:
        notice(f"Read the column {listing(guessed, 5)}. Rename it if that is another meter.")


def _folded(name: str) -> tuple[str, set[int]]:
    """A name without letter case, spaces and underscores, and where those parted two letters.

    A break between two digits stays in the name, since P_1_12 is neither P_11_2 nor P_112.
    """
    letters, breaks = "", set()
    for part in unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split():
        if letters[-1:].isdigit() and part[0].isdigit():
            letters += " "
        elif letters[-1:].isalpha() and part[0].isalpha():
            breaks.add(len(letters))
        letters += part
    return letters, breaks
