"""The output folder is a promise. Never write the stored one again: add one for a new format."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest

import ssopt

STORED = Path(__file__).parents[1] / "data" / "experiment_format_1"


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def test_a_stored_folder_opens_and_its_numbers_come_out_again():
    verdict = ssopt.verify_experiment(STORED, jobs=1)
    assert verdict, verdict
    assert verdict.runs == 16
    assert not {"the spec", "ieee14", "fit.py:Fit"} & set(verdict.changes)


def test_a_new_folder_holds_all_that_the_stored_one_does(tmp_path):
    ssopt.run_experiment(STORED / "spec.toml", jobs=1, out=tmp_path)
    old, new = manifest(STORED), manifest(tmp_path)
    assert {key: type(new[key]) for key in old} == {key: type(old[key]) for key in old}
    assert all((tmp_path / name).is_file() for name in old["outputs"])
    assert set(pq.read_schema(STORED / "runs.parquet")) <= set(
        pq.read_schema(tmp_path / "runs.parquet")
    )
    old, new = (pd.read_csv(folder / "summary.csv") for folder in (STORED, tmp_path))
    old["ms_per_frame"] = new["ms_per_frame"]
    pd.testing.assert_frame_equal(new[old.columns], old, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 2}, "is in format 2"),
        ({"format": "other"}, "not the output folder"),
        ({"seeds": "two"}, "damaged.*seeds"),
        ({"inputs": None}, "damaged.*inputs"),
    ],
)
def test_a_newer_or_damaged_folder_is_refused_and_left_alone(tmp_path, change, words):
    folder = shutil.copytree(STORED, tmp_path / "copy")
    (folder / "manifest.json").write_text(json.dumps(manifest(folder) | change))
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(ssopt.InputError, match=words):
        ssopt.verify_experiment(folder, jobs=1)
    with pytest.raises(ssopt.InputError, match=words):
        ssopt.run_experiment(STORED / "spec.toml", jobs=1, out=folder, fresh=True)
    assert before == {path.name: path.read_bytes() for path in folder.iterdir()}


def test_damaged_runs_are_named(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "copy")
    (folder / "runs.parquet").write_bytes((STORED / "runs.parquet").read_bytes()[:-50])
    with pytest.raises(ssopt.InputError, match=r"runs\.parquet is damaged"):
        ssopt.verify_experiment(folder, jobs=1)
