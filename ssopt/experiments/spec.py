"""What an experiment is: scenarios, estimators, metrics, seeds, published values and figures."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, ValidationError, model_validator

from ssopt.errors import InputError, listing, unknown
from ssopt.experiments.columns import RESERVED, metric_columns
from ssopt.experiments.keys.figure import Figure
from ssopt.experiments.keys.grids import placed, point_label, points
from ssopt.experiments.keys.method import Method, Tuning, Variant
from ssopt.experiments.keys.metric import Metric
from ssopt.experiments.keys.names import FileName, Label, as_table, require_distinct, require_known
from ssopt.experiments.keys.scenario import Scenario, Setting, merged
from ssopt.io.files import BUNDLED
from ssopt.schema import Count, Positive, Table, explain, plain_data, to_toml

_OVERVIEW = "overview"  # the figure that every report has
_FRAMES = 60  # of a scenario without a file
Metrics = Annotated[list[Annotated[Metric, BeforeValidator(as_table)]], Field(min_length=1)]
Kept = Literal["estimates", "weights", "flags", "readings", "truth", "bad"]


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
    metrics: Metrics | None = None
    keep: list[Kept] = Field(default_factory=list)
    tuning: Tuning | None = None
    time_limit: Positive | None = None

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
            for point in points(given.grid):
                name, keys = point_label(given.name, point), placed(merged(common, own), point)
                keys |= {"name": name, "grid": {key: [point[key]] for key in point}}
                if "truth" not in keys and "readings" not in keys:
                    keys.setdefault("frames", _FRAMES)
                if given.estimators:
                    keys["estimators"] = self._labels(given.estimators)
                found.append(Scenario.read_table(keys, name))
        return found

    def _variants(self) -> dict[str, Variant]:
        """One estimator for each point of each grid, by label."""
        found = [variant for entry in self.estimators for variant in entry._variants()]
        require_distinct("estimators", "label", (variant.label for variant in found))
        return {variant.label: variant for variant in found}

    def _labels(self, names: list[str]) -> list[str]:
        """An entry's label as it was written stands for all the points of its grid."""
        variants, labels = self._variants(), []
        for name in names:
            family = [k for k, v in variants.items() if name == (v.entry.label or v.entry.method)]
            labels += family if family and name not in variants else [name]
        return labels

    def _figures(self) -> list[Figure]:
        return [
            f.model_copy(update={"estimators": self._labels(f.estimators)}) if f.estimators else f
            for f in self.figures
        ]

    def _metrics(self) -> dict[str, Metric]:
        """By column. By default AMSE or, with no truth at all, two that need none."""
        found = list(self.metrics or [Metric(name="amse")])
        if self.metrics is None and all(s.readings and not s.truth for s in self._scenarios()):
            found = [Metric(name="residual"), Metric(name="flagged")]
        if self.published and all(metric.column != "amse" for metric in found):
            found.append(Metric(name="amse"))
        require_distinct("metrics", "label", (metric.column.lower() for metric in found))
        return {metric.column: metric for metric in found}

    def _overviews(self) -> dict[str, list[str]]:
        """The figures that every report has, and their metrics: all in one, if one scenario."""
        first, *rest = (column for column, metric in self._metrics().items() if metric.table)
        if sum(scenario.table for scenario in self._scenarios()) == 1:
            return {_OVERVIEW: [first, *rest]}
        return {_OVERVIEW: [first]} | {f"{_OVERVIEW}-{column}": [column] for column in rest}

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        scenarios, variants, metrics = self._scenarios(), self._variants(), self._metrics()
        require_distinct("scenarios", "name", (scenario.name for scenario in scenarios))
        for what, tables in (("scenario", scenarios), ("metric", metrics.values())):
            if not any(each.table for each in tables):
                raise InputError(f"Every {what} has table = false. Leave one in the table.")
        run_in = {scenario.name: scenario.estimators or variants for scenario in scenarios}
        for scenario in scenarios:
            scenario._check_sources()
            require_known(f"estimator in {scenario.name}", run_in[scenario.name], variants)
        if not any(variants[e].entry.table for s in scenarios if s.table for e in run_in[s.name]):
            raise InputError("Every estimator has table = false. Leave one in the table.")
        require_known("baseline", [] if self.baseline is None else [self.baseline], variants)
        for table in (self.published, self.published_ms, *(m.published for m in metrics.values())):
            require_known("estimator among the published values", table, variants)
            for label, values in table.items():
                require_known(f"scenario for the published {label}", values, run_in)
        names = [*self._overviews(), *(figure.name for figure in self.figures)]
        require_distinct("figures", "name", (name.lower() for name in names))
        for figure in self._figures():
            figure._check_names(scenarios, variants, metrics)
        _check_columns(metrics, {key for scenario in scenarios for key in scenario.grid})
        self._check_tuning(metrics)
        return self

    def _check_tuning(self, metrics: dict[str, Metric]) -> None:
        if not any(entry.tune for entry in self.estimators):
            if self.tuning is not None:
                raise InputError("[tuning] is for an estimator's tune = { ... }, and none has one.")
            return
        tuning = self.tuning or Tuning()
        require_known("metric for tuning", [tuning.metric], dict.fromkeys(["amse", *metrics]))
        if tuning.metric in metrics and metrics[tuning.metric].name == "coverage":
            raise InputError("Coverage is best at 95%, not high or low: tune on another metric.")


def _check_columns(metrics: dict[str, Metric], grid_keys: set[str]) -> None:
    taken = RESERVED | grid_keys
    for column, metric in metrics.items():
        if column == "amse" and metric.name == "amse" and not metric.span:
            continue
        if clash := sorted(taken & set(metric_columns(column).values())):
            raise InputError(
                f"Metric {metric.name} would make a second column {clash[0]!r}. Give it a label: "
                f'{{ name = "{metric.name}", label = "..." }}.'
            )
        taken |= set(metric_columns(column).values())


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
