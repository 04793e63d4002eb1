"""Finding the units that a header names, as in `R (%)`, `P [kW]` or `va_rad`."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ssopt.arrays import Floats
from ssopt.errors import listing, notice
from ssopt.io.tables import units
from ssopt.io.tables.cells import quote
from ssopt.models.meters import VOLTAGE_TYPES

# Far more units than ssopt converts, so that the others are refused rather than dropped.
# MV and MA are left out: they more often mean medium voltage, or a place.
_WORDS = r"""
    k?v[\s_(-]*(?:l-?[lng]|p-?n) | p\.?\s?u\.? | per[\s_-]?(?:unit|cent) | pct | perc | ppm
    | deg(?:ree)?s? | m?rad(?:ian)?s? | [kmg]?(?:w|var)h? | [kmg]va | k?[va] | (?-i:m[VA])
    | (?:kilo|mega|milli)?(?:volt|amp|ampere|watt|var)s? | [km]?ohms? | mhos? | siemens
    | (?-i:[mu\u03bcn][SFH]) | hz
"""
_START = r"(?<![^\W\d_]) | (?P<glued>(?-i:(?<=[a-jln-z])(?=[A-Z][A-Za-z]) | (?=k[VWA])))"
_PER = r"(?:(?:\s*/\s*|[\s_]per[\s_])(?:k?m|mi|mile|ft|s)(?![^\W_]))?"
_SYMBOL = r"[%\u2030\xb0] | [km]?\u03a9 | (?<=[(\[])(?:o|(?-i:S)|grad|gon)(?=[)\]])"
_UNIT = re.compile(rf"(?:(?:{_START})(?:{_WORDS})(?![^\W_]) | {_SYMBOL}){_PER}", re.I | re.X)
_BRACKETS = re.compile(r"[(\[{][^()\[\]{}]*[)\]}]")
_LETTER = re.compile(r"[aw]|v([\s_(-]*l-?[lng])?", re.I)
# Outside brackets, these name a phase, a direction or a quantity as often as a unit.
_ALSO_WORDS = ("A", "V", "V_ln", "W", "VAr")
_NOT_OF_METERS = re.compile(r"[km]?ohms?|mhos?|siemens|[mu\u03bcn][sfh]|hz|s", re.I)


@dataclass(frozen=True)
class _Mention:
    """A unit in a header, and where: with the text before it, in brackets, or at the end."""

    unit: str
    spelling: str
    before: str
    bracket: str
    last: bool


def _plain(header: str) -> str:
    """The header with ordinary brackets and symbols, and with `(k W)` closed up."""

    def closed_up(bracket: re.Match[str]) -> str:
        tight = "".join(bracket[0].split())
        return tight if _UNIT.fullmatch(tight, 1, len(tight) - 1) else bracket[0]

    return _BRACKETS.sub(closed_up, unicodedata.normalize("NFKC", header.replace("\u02da", "\xb0")))


def _mentions(header: str) -> list[_Mention]:
    text, found = _plain(header), []
    for match in _UNIT.finditer(text):
        around = (b[0] for b in _BRACKETS.finditer(text) if b.start() < match.start() < b.end())
        rest = _BRACKETS.sub("", text[match.end() :])
        last = match["glued"] is None and not re.search(r"[^\W_]", rest)
        found.append(
            _Mention(units.named(match[0]), match[0], text[: match.start()], next(around, ""), last)
        )
    return found


def split(header: str) -> tuple[str, list[str]]:
    """A header without its units, and those units.

    Any word may be taken for a unit, so this is for headers whose rest must be a known word.
    """
    text = _plain(header)
    # A leading V is the quantity, as in V (kV).
    found = [m for m in _UNIT.finditer(text) if m.start() or not _LETTER.fullmatch(m[0])]
    for match in reversed(found):
        text = re.sub(r"(?i)(?<![^\W_])in[\s_]+$", "", text[: match.start()]) + text[match.end() :]
    return text, list(dict.fromkeys(units.named(match[0]) for match in found))


def without_bracketed(header: str) -> str:
    """`V1 Mag` for `V1 Mag (kV)`. Brackets that hold anything but a unit stay."""
    return _BRACKETS.sub(lambda b: "" if is_unit(b[0]) else b[0], _plain(header))


def is_unit(cell: str) -> bool:
    rest, found = split(cell)
    return bool(found) and not re.search(r"[^\W_]", rest)


@dataclass(frozen=True)
class Verdict:
    """A meter's unit ("" for its type's default), and any reason to refuse it or to warn."""

    unit: str
    fault: str = ""
    doubt: str = ""


def meter_unit(header: str, kind: str, stated: str, levels: Floats) -> Verdict:
    """The unit of a meter's column, from its header and from what is `stated` elsewhere.

    Such a header is a name, in which A may be a phase, RAD a station and 230 kV one of the
    network's voltage `levels`. So only a unit in brackets or at the end is taken at its word.
    """
    mentions = [m for m in _mentions(header) if not _is_level(m, kind, levels)]
    if not mentions:
        return Verdict(stated)
    sure = [m.unit for m in mentions if _is_sure(m, kind)]
    unit = stated
    for named in sure:
        if named not in units.suitable(kind):
            choices = listing(units.suitable(kind))
            return Verdict(unit, f"{quote(named)} is not a unit of {kind}; use {choices}")
        if unit and not units.agree(unit, named):
            return Verdict(unit, f"it says {named}, but the meter's unit is {quote(unit)}")
        unit = unit or named
    used = unit or units.suitable(kind)[0]
    for m in () if sure else mentions:
        if m.unit in units.suitable(kind) and not units.agree(used, m.unit):
            # Volts taken for per unit are reported by their size.
            weak = stated or not m.last or kind in VOLTAGE_TYPES
            if not (_LETTER.fullmatch(m.spelling) and weak):
                return Verdict(unit, doubt=f"{quote(header)} for {used} rather than {m.unit}")
    return Verdict(unit)


def warn_of_doubts(source: str, verdicts: Iterable[Verdict]) -> None:
    if doubts := [verdict.doubt for verdict in verdicts if verdict.doubt]:
        notice(
            f"{source}: took {listing(doubts, 5)}. If that part of the name is its unit, say so "
            "in the meters' column 'unit', or in brackets after the name."
        )


def _is_sure(mention: _Mention, kind: str) -> bool:
    if _NOT_OF_METERS.fullmatch(mention.unit):  # a maker's name, or the S of south
        return len(mention.unit) > 1 and is_unit(mention.bracket)
    if mention.unit == "%" and not mention.before[-1:].isdigit():
        return True
    if not _LETTER.fullmatch(mention.spelling):
        return bool(mention.bracket) or (mention.last and mention.unit not in _ALSO_WORDS)
    phase = mention.unit == "A" and "A" not in units.suitable(kind)
    quantity = mention.unit == "V" and kind == "va"
    return is_unit(re.sub("(?i)rms", "", mention.bracket)) and not (phase or quantity)


def _is_level(mention: _Mention, kind: str, levels: Floats) -> bool:
    """Whether this is the kV of `Bus 230 kV`, rather than that of `VM_4_kV`."""
    number = re.search(r"(\d+(?:[.,]\d+)?)([\s_-]*)$", mention.before)
    if mention.unit != "kV" or number is None:
        return False
    if kind not in VOLTAGE_TYPES or mention.bracket or not number[2] or not levels.any():
        return True
    return bool(np.isclose(float(number[1].replace(",", ".")), levels, rtol=0.15).any())
