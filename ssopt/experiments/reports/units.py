"""How a metric's numbers are written."""

import math
from dataclasses import dataclass

import pandas as pd

_SMALLEST = -12  # an error below that is rounding, whatever its unit


@dataclass(frozen=True)
class Unit:
    """A power of ten, and the decimals that give the smaller values three digits."""

    name: str
    exponent: int
    decimals: int

    @classmethod
    def fitting(cls, values: pd.Series, name: str) -> "Unit":
        usable = values.abs()[(values != 0) & (values.abs() < math.inf)]
        size = math.log10(usable.quantile(0.25)) if len(usable) else 0
        if name == "%":
            return cls(name, -2, min(4, max(1, -math.floor(size))))
        exponent = 0 if name == "degrees" and size > -2 else 3 * math.floor((size + 1) / 3)
        exponent = min(0, max(_SMALLEST, exponent))
        return cls(name, exponent, min(4, max(0, 2 - math.floor(size - exponent))))

    def __str__(self) -> str:
        return f"1e{self.exponent} {self.name}".strip() if self.scaled else self.name

    @property
    def scaled(self) -> bool:
        return bool(self.exponent) and self.name != "%"

    @property
    def scale(self) -> float:
        return 10.0**-self.exponent

    def of(self, heading: str) -> str:
        return f"{heading} in {self}" if str(self) else heading

    def number(self, value: float, sign: str = "") -> str:
        value /= 10.0**self.exponent
        if math.isnan(value):
            return ""
        if abs(value) >= 1e6 or (0 < abs(value) < 10.0**-self.decimals and not sign):
            return f"{value:{sign}.1e}"
        return f"{value:{sign.strip()}z.{self.decimals}f}"

    def intervals(self, means: pd.Series, halves: pd.Series, sign: str = "") -> list[str]:
        return [
            self.number(mean, sign) + ("" if math.isnan(half) else " ± " + self.number(half, "-"))
            for mean, half in zip(means, halves, strict=True)
        ]

    def as_given(self, values: pd.Series) -> list[str]:
        """Published values, all with the same number of decimals."""
        values = values / 10.0**self.exponent
        decimals = max(len(f"{v:.6f}".rstrip("0").partition(".")[2]) for v in values.fillna(0))
        return ["" if math.isnan(value) else f"{value:.{decimals}f}" for value in values]


def milliseconds(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.{3 if value < 0.1 else 2 if value < 100 else 0}f}"
