"""A scenario: a grid, its meters, where its readings come from, and what estimators assume."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ssopt.errors import InputError
from ssopt.experiments.keys.grids import Grid
from ssopt.experiments.keys.names import Label, Labels, Reference, as_table, no_function
from ssopt.schema import Count, Finite, Index, Positive, Table
from ssopt.simulation.events import Outage, Shift
from ssopt.simulation.faults import Bias, ClockError, GrossError


class PMUs(Table):
    """The arguments of `pmu_meters`. `buses` may also be "optimal" or "all"."""

    buses: Any = "all"
    sigma_v: Positive | None = None
    sigma_i: Positive | None = None
    sigma_angle: Positive | None = None


class Scada(Table):
    """The arguments of `scada_meters`."""

    sigma_v: Positive | None = None
    sigma_injection: Positive | None = None
    sigma_flow: Positive | None = None
    flows: str | None = None


class File(Table):
    """A table's path, and the options of its reader."""

    file: Label
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


class Unknowns(Table):
    """The arguments of `augment`."""

    branches: list[list[Any]] | None = None
    shunts: list[list[Any]] | None = None
    clocks: list[int] | None = None
    gains: list[Any] | None = None
    prior: dict[str, Any] | None = None


class Modelling(Table):
    """A built-in model or a user's, the options of the latter, and any extra unknowns."""

    name: Reference = "auto"
    options: dict[str, Any] = Field(default_factory=dict)
    unknowns: Unknowns | None = None


class BranchError(Table):
    """A branch is taken to have so many `times` its true parameters, or to be open."""

    bus: int
    to_bus: int
    circuit: Index = 0
    times: dict[Literal["r", "x", "b", "ratio"], Finite] = Field(default_factory=dict)
    open: bool = False

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if bool(self.times) == self.open:
            raise InputError("Give either times, such as { x = 1.2 }, or open = true.")
        return self


class Assumed(Modelling):
    """An estimator's model, where that is not the scenario's."""

    case: str | None = None
    branch_errors: list[BranchError] = Field(default_factory=list)
    zero_injection: Any = None


def _name_or(kind: type[Table], key: str = "name") -> AfterValidator:
    """Checked as that table, but kept as it was written."""

    def check(value: Any) -> Any:
        kind.read_table(as_table(value, key), "")
        return value

    return AfterValidator(check)


def _switch(value: Any) -> Any:
    return ({} if value else None) if isinstance(value, bool) else value


def _pmus(value: Any) -> Any:
    return {"buses": value} if isinstance(value, str | list) else _switch(value)


class Simulation(Table):
    """The arguments of `simulate`, which has their defaults and checks their ranges."""

    frames: Count | None = None
    truth: Annotated[Any, _name_or(File, "file")] = None
    readings: Annotated[Any, _name_or(File, "file")] = None
    outliers: float | None = None
    outlier_sigmas: Any = None
    drift: Any = None
    bounds: Any = None
    x0: Any = None
    noise: str | None = None
    dof: float | None = None
    noise_correlation: float | None = None
    dropouts: float | None = None
    loads: Any = None
    gross_errors: list[GrossError] | None = None
    biases: list[Bias] | None = None
    clock_errors: list[ClockError] | None = None
    steps: list[Shift] | None = None
    outages: list[Outage] | None = None
    attacks: list[Shift] | None = None

    def _repeats(self) -> bool:
        """Whether another seed gives other readings."""
        drawn = [self.outliers, self.dropouts, self.noise not in (None, "none")]
        drawn += [bias.share for bias in self.biases or ()]
        drawn += [clock.jitter for clock in self.clock_errors or ()]
        return self.readings is None or any(drawn)


class Setting(Simulation):
    """A grid, its meters, and what happens to them."""

    case: str | None = None
    model: Annotated[Any, _name_or(Modelling)] = "auto"
    assumed: Annotated[Any, _name_or(Assumed)] = None
    generator: Annotated[Any, BeforeValidator(no_function)] = None
    pmus: Annotated[PMUs | None, BeforeValidator(_pmus)] = None
    scada: Annotated[Scada | None, BeforeValidator(_switch)] = None
    forecasts: Annotated[Positive | None, BeforeValidator(lambda share: share or None)] = None
    meters: str | None = None
    zero_injection: Any = False
    values: dict[str, Any] = Field(default_factory=dict)


class Scenario(Setting):
    name: Label
    grid: Grid = Field(default_factory=dict)
    estimators: Labels | None = None
    table: bool = True
    expected_warnings: Label | None = None

    def _check_sources(self) -> None:
        if self.case is None and ":" not in as_table(self.model).get("name", ""):
            raise InputError(f"Scenario {self.name} has no case, here or under [common].")
        if self.generator is not None and (self.truth or self.readings):
            raise InputError(
                f"Scenario {self.name} has a generator, which makes the readings and their truth. "
                "Leave out the files, or the generator."
            )


def merged(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    """Tables of settings merge key by key. Anything else, bounds and loads too, is replaced."""
    both = under | over
    for key in ("pmus", "scada", "values"):
        if isinstance(under.get(key), dict) and isinstance(over.get(key), dict):
            both[key] = under[key] | over[key]
    return both
