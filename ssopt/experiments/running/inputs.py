"""The files and the code that a spec names. Each is hashed as it is read."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ssopt.errors import InputError
from ssopt.experiments.keys.names import as_table
from ssopt.experiments.provenance import hash_input
from ssopt.experiments.running.usercode import UserCode, read_code
from ssopt.grid.kinds import Grid
from ssopt.io.networks.cases import case_file, case_files, load_case
from ssopt.io.readings.measurements import read_measurements, read_meters
from ssopt.io.truth import Truth, read_truth, truth_file
from ssopt.models.measurements import Measurements
from ssopt.models.meters import Meters

_READER_OPTIONS = ("dayfirst=", "decimal=", "encoding=", "sheet=")


@dataclass
class Inputs:
    """Relative paths count from `base`. `hashes` go by the names that the spec uses."""

    base: Path
    hashes: dict[str, str] = field(default_factory=dict)
    _codes: dict[str, UserCode] = field(default_factory=dict)
    _nets: dict[str, Grid] = field(default_factory=dict)

    def file(self, name: str) -> Path:
        path = self.base / Path(name).expanduser()
        self.hashes[name] = hash_input(path)
        return path

    def code(self, reference: str) -> UserCode:
        if reference not in self._codes:
            self._codes[reference] = read_code(reference, self.base)
            self.hashes[reference] = self._codes[reference].digest
        return self._codes[reference]

    def network(self, case: str) -> Grid:
        if case not in self._nets:
            local = self.base / Path(case).expanduser()
            source = local if local.exists() or local.suffix else case
            self._nets[case] = load_case(source)
            self.hashes[case] = hash_input(*case_files(case_file(source) or local))
        return self._nets[case]

    def meters(self, name: str, net: Grid) -> Meters:
        return read_meters(self.file(name), net)

    def truth(self, given: Any, net: Grid) -> Truth:
        options = dict(as_table(given, "file"))
        file = truth_file(name := options.pop("file"), self.base)
        truth = _read(read_truth, "truth", name, file, net, **options)
        # A bundled event shares its name with its case, which has a hash of its own.
        self.hashes[name if Path(name).name == file.name else f"{name}/{file.name}"] = hash_input(
            file
        )
        return truth

    def readings(self, given: Any, net: Grid, meters: str | None) -> Measurements:
        options = dict(as_table(given, "file"))
        file, named = self.file(name := options.pop("file")), meters and self.file(meters)
        return _read(read_measurements, "readings", name, file, net, named, **options)


def _read(reader: Any, key: str, name: str, *arguments: Any, **options: Any) -> Any:
    try:
        return reader(*arguments, **options)
    except InputError as error:
        text = str(error)
        if not any(word in text or f"--{word[:-1]}" in text for word in _READER_OPTIONS):
            raise
        raise InputError(
            f'{text}\nIn a spec, such an option goes with the file: {key} = {{ file = "{name}", '
            'decimal = "," }.'
        ) from None
