"""What an experiment is: scenarios, estimators, seeds, published values and figures."""

import itertools
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    ValidationError,
    model_validator,
)

from ssopt.errors import InputError, listing, unknown
from ssopt.io.files import BUNDLED
from ssopt.schema import (
    Count,
    Finite,
    Index,
    Positive,
    Table,
    explain,
    plain_data,
    to_toml,
)
from ssopt.simulation.events import Outage, Shift
from ssopt.simulation.faults import GrossError

OVERVIEW = "overview"  # the figure that every report has
_FRAMES = 60  # of a scenario without a truth


def _one_line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise InputError(f"{text!r} must be one line of text.")
    return text


def _file_name(text: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,99}", text):
        raise InputError(f"{text!r} names a file, so use only letters, digits and _ . -")
    return text


def _no_function(method: Any) -> Any:
    if callable(method):
        raise InputError(
            'Put your estimator in a file and name it as "file.py:name", so that it can be '
            "recorded and run again."
        )
    return method


Label = Annotated[str, AfterValidator(_one_line)]
FileName = Annotated[str, AfterValidator(_file_name)]
Grid = dict[str, Annotated[list[Any], Field(min_length=1)]]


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


def _switch(value: Any) -> Any:
    return ({} if value else None) if isinstance(value, bool) else value


def _pmus(value: Any) -> Any:
    return {"buses": value} if isinstance(value, str | list) else _switch(value)


class Simulation(Table):
    """The arguments of `simulate`, which has their defaults and checks their ranges."""

    frames: Count | None = None
    truth: Label | None = None
    outliers: float | None = None
    drift: Any = None
    bounds: Any = None
    x0: Any = None
    noise: str | None = None
    dof: float | None = None
    dropouts: float | None = None
    loads: Any = None
    gross_errors: list[GrossError] | None = None
    steps: list[Shift] | None = None
    outages: list[Outage] | None = None
    attacks: list[Shift] | None = None


class Setting(Simulation):
    """A grid, its meters, and what happens to them."""

    case: str | None = None
    model: Literal["auto", "pmu", "dc", "ac"] = "auto"
    pmus: Annotated[PMUs | None, BeforeValidator(_pmus)] = None
    scada: Annotated[Scada | None, BeforeValidator(_switch)] = None
    meters: str | None = None
    zero_injection: Any = False
    values: dict[str, Any] = Field(default_factory=dict)


class Scenario(Setting):
    name: Label
    grid: Grid = Field(default_factory=dict)
    estimators: Annotated[list[str], Field(min_length=1)] | None = None
    table: bool = True


class Method(Table):
    method: Annotated[Label, BeforeValidator(_no_function)]
    label: Label | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    grid: Grid = Field(default_factory=dict)

    _hint: ClassVar[str] = " An estimator's own setting goes in options = { ... }."


class Figure(Table):
    name: FileName
    kind: Literal["error", "state", "sweep", "loss"]
    title: Label | None = None
    estimators: Annotated[list[str], Field(min_length=1)] | None = None
    scenario: str | None = None
    seed: Index | None = None
    state: str | None = None
    x: str | None = None
    y: Literal["amse", "worst", "ms_per_frame", "value", "slope", "weight"] | None = None
    log: bool = False
    losses: Annotated[dict[str, list[Finite]], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        required, optional, quantities = {
            "error": ({"scenario"}, {"estimators", "seed"}, ()),
            "state": ({"scenario", "state"}, {"estimators", "seed"}, ()),
            "sweep": ({"x"}, {"estimators", "y"}, ("amse", "worst", "ms_per_frame")),
            "loss": ({"losses"}, {"y"}, ("value", "slope", "weight")),
        }[self.kind]
        given = self.model_dump(exclude_none=True).keys() - {"name", "kind", "title", "log"}
        if required - given:
            raise InputError(f"A figure of kind {self.kind} needs {listing(required - given)}.")
        if extra := sorted(given - required - optional):
            raise InputError(f"A figure of kind {self.kind} takes no {listing(extra)}.")
        if self.y is not None and self.y not in quantities:
            raise unknown("y", self.y, quantities)
        return self


class Experiment(Table):
    """An experiment, with the keys of the TOML spec as arguments and dicts for its tables.

    `Experiment.load` reads a bundled name, a TOML file or a dict.
    """

    name: FileName = "experiment"
    title: Label | None = None
    notes: list[str] = Field(default_factory=list)
    seeds: Count = 10
    baseline: str | None = None
    common: Setting = Field(default_factory=Setting)
    scenarios: Annotated[list[Scenario], Field(min_length=1)]
    estimators: Annotated[list[Method], Field(min_length=1)]
    published: dict[str, dict[str, Positive]] = Field(default_factory=dict)
    published_ms: dict[str, dict[str, Positive]] = Field(default_factory=dict)
    figures: list[Figure] = Field(default_factory=list)
    inputs: list[str] = Field(default_factory=list)

    _file: Path | None = PrivateAttr(None)
    _text: str | None = PrivateAttr(None)

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**plain_data(keys))
        except ValidationError as error:
            raise explain(error, "") from None
        self.to_toml()  # refuses whatever could not be recorded

    @classmethod
    def load(cls, source: "Experiment | Mapping[str, Any] | str | Path") -> "Experiment":
        """The experiment of this bundled name, TOML file or dict."""
        if isinstance(source, Experiment):
            return source
        if isinstance(source, Mapping):
            return cls(**plain_data(dict(source)))
        if not isinstance(source, str | Path):
            raise InputError(f"An experiment is a name, a file or a dict, not {source!r}.")
        path = _find(source)
        try:
            raw = path.read_bytes()
            text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
            text = text.replace("\r\n", "\n")
            name = re.sub(r"[^\w.-]", "_", path.stem).lstrip(".-") or "experiment"
            experiment = cls(**{"name": name} | tomllib.loads(text))
        except UnicodeDecodeError:
            raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
        except (OSError, tomllib.TOMLDecodeError, InputError) as error:
            raise InputError(f"{path}: {error}") from None
        experiment._file, experiment._text = path.resolve(), text
        return experiment

    def to_toml(self) -> str:
        """The spec as the text of a TOML file."""
        return to_toml(self._keys())

    def _keys(self) -> dict[str, Any]:
        """The keys that were given. Meters that were switched off are false again."""
        keys = self.model_dump(exclude_unset=True)
        for setting in (keys.get("common", {}), *keys["scenarios"]):
            setting.update({key: False for key, value in setting.items() if value is None})
        return keys

    def _scenarios(self) -> list[Scenario]:
        """One scenario for each point of each grid, with the common keys filled in."""
        common, found = self._keys().get("common", {}), []
        for given, own in zip(self.scenarios, self._keys()["scenarios"], strict=True):
            keys = _merged(common, own)
            for name, point, varied in _points(given.name, given.grid, keys):
                varied |= {"name": name, "grid": {key: [point[key]] for key in point}}
                if "truth" not in varied:
                    varied.setdefault("frames", _FRAMES)
                found.append(Scenario.read_table(varied, name))
        return found

    def _methods(self) -> dict[str, Method]:
        """One estimator for each point of each grid, by label."""
        found = [
            Method(method=given.method, label=label, options=options)
            for given in self.estimators
            for label, _, options in _points(given.label or given.method, given.grid, given.options)
        ]
        _require_distinct("estimators", "label", (str(method.label) for method in found))
        return {str(method.label): method for method in found}

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        expanded, labels = self._scenarios(), list(self._methods())
        _require_distinct("scenarios", "name", (scenario.name for scenario in expanded))
        _require_distinct("figures", "name", [OVERVIEW, *(f.name.lower() for f in self.figures)])
        run_in = {scenario.name: scenario.estimators or labels for scenario in expanded}
        shown = [scenario for scenario in expanded if scenario.table]
        if not shown:
            raise InputError("Every scenario has table = false. Leave one in the table.")
        for scenario in expanded:
            if scenario.case is None:
                raise InputError(f"Scenario {scenario.name} has no case, here or under [common].")
            _require_known(f"estimator in {scenario.name}", scenario.estimators or (), labels)
        _require_known("baseline", [] if self.baseline is None else [self.baseline], labels)
        for table in (self.published, self.published_ms):
            _require_known("estimator among the published values", table, labels)
            for label, values in table.items():
                _require_known(f"scenario for the published {label}", values, run_in)
        for figure in self.figures:
            place, drawn = f"in figure {figure.name}", labels
            if figure.scenario is not None:
                _require_known(f"scenario {place}", [figure.scenario], run_in)
                drawn = run_in[figure.scenario]
            if figure.x is not None:
                keys = {key for scenario in shown for key in scenario.grid}
                _require_known(f"x {place}", [figure.x], ["buses", *sorted(keys)])
                swept = [s.name for s in shown if figure.x in ("buses", *s.grid)]
                drawn = [label for label in labels if any(label in run_in[s] for s in swept)]
            _require_known(f"estimator {place}", figure.estimators or (), drawn)
        return self


def bundled() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUNDLED.glob("*.toml"))}


def _find(source: str | Path) -> Path:
    path = Path(source).expanduser()
    if path.is_file():
        return path
    if str(source) in bundled():
        return bundled()[str(source)]
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a TOML file, or one of: {listing(bundled())}.")
    if path.suffix:
        raise InputError(f"There is no file {path}.")
    raise unknown("experiment", str(source), bundled())


def _merged(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    """Tables of settings merge key by key. Anything else, bounds and loads too, is replaced."""
    both = under | over
    for key in ("pmus", "scada", "values"):
        if isinstance(under.get(key), dict) and isinstance(over.get(key), dict):
            both[key] = under[key] | over[key]
    return both


def _points(
    name: str, grid: Grid, keys: dict[str, Any]
) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    """For each point of a grid: its name, the point, and the keys with the point put in."""
    for values in itertools.product(*grid.values()):
        point, label, varied = dict(zip(grid, values, strict=True)), name, dict(keys)
        for path, value in point.items():
            label = label.replace(f"{{{path}}}", str(value))
            table, _, key = path.partition(".")
            inner = varied.get(table) or {}
            if key and not isinstance(inner, dict):
                raise InputError(f"The grid's key {path!r} needs {table} to be a table.")
            varied[table] = inner | {key: value} if key else value
        rest = [f"{path}={value}" for path, value in point.items() if f"{{{path}}}" not in name]
        yield label + (f" ({', '.join(rest)})" if rest else ""), point, varied


def _require_known(what: str, given: Iterable[str], known: Iterable[str]) -> None:
    for name in given:
        if name not in known:
            raise unknown(what, name, known)


def _require_distinct(what: str, key: str, names: Iterable[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{count} {what} are called {name!r}. Give each its own {key}.")
