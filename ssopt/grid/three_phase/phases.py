"""The names of buses and conductors, and the numbers by which matrices know them."""

import re
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

# A node is one conductor at one bus. Its key is the bus's position times this, plus the conductor.
WIDTH = 64
NEUTRAL = 3
CONDUCTORS = np.array(["a", "b", "c", "n", *(f"n{k}" for k in range(5, WIDTH + 1))])
TOTAL = "abc"
HOW_TO_NAME = "a, b, c or n; ab, bc or ca between phases; or abc for the total"
_TOKEN = r"l?[123]|[abc4]|n(?:[5-9]|[1-5]\d|6[0-4])?"
_NUMBERS = {name: k for k, name in enumerate(CONDUCTORS.tolist())} | {"4": NEUTRAL}
_NUMBERS |= {f"{prefix}{k + 1}": k for prefix in ("", "l") for k in range(3)}


@lru_cache(maxsize=1024)
def conductors(text: str) -> tuple[int, ...]:
    """The conductors that a text such as "ab", "L1-L2" or "3" names; none if it is no such text."""
    plain = re.sub(r"^phases?|(?<=\d)[.,]0+$|(?<=.)g$|[\s._,+-]", "", text.strip().lower())
    if plain in ("total", "sum", "all", "3ph"):
        return 0, 1, 2
    if not re.fullmatch(f"(?:{_TOKEN})+", plain):
        return ()
    found = tuple(_NUMBERS[token] for token in re.findall(_TOKEN, plain))
    return found if len(set(found)) == len(found) else ()


def phase_name(text: str) -> str:
    """A meter's phase in our spelling: one conductor, two, or the total. Otherwise ""."""
    found = conductors(text)
    if len(found) > 2:
        return TOTAL if sorted(found) == [0, 1, 2] else ""
    return "".join(CONDUCTORS[list(found)])


def names(values: Any) -> np.ndarray:
    """Names in lower case, and "" for a missing one. A number that pandas made 632.0 is "632"."""
    given = np.asarray(values, dtype=object)
    codes, distinct = pd.factorize(given.ravel())
    words = [
        str(int(v)) if isinstance(v, float) and v.is_integer() else str(v).strip().lower()
        for v in distinct.tolist()
    ]
    return np.array([*words, ""], dtype=object)[codes].reshape(given.shape)
