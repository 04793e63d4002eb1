"""Written tables read back the same, appear whole, and hold no formulas."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ssopt
from ssopt.io.tables import write as results
from ssopt.io.tables.write import write_table

pytestmark = pytest.mark.filterwarnings("error::ssopt.SsoptWarning")
NET = ssopt.load_case("ieee57")  # which has parallel branches
ALL = ssopt.scada_meters(NET, flows="both") + ssopt.pmu_meters(NET, sigma_angle=0.01)
ALL = ALL[~ALL.of_type("vm")]
NAMES = [
    "",
    "",
    "=1+1",
    "'=x",
    "-5",
    "@a",
    "NA",
    "007",
    'a,"b";c',
    "two\nlines",
    "Süd",
    "#1",
    'a, "b',
]
TIMES = [
    pd.Index([3, 5, 9]),
    pd.Index([-0.1, 0.1 + 0.2, 1.0]),
    pd.Index(["2024-03-01T12:00:00Z", "2024-03-01T12:00:01Z", "2024-03-02T00:00:00Z"]),
    pd.date_range("2024-03-01", periods=3, freq="33333333ns"),
    pd.date_range("2024-03-01", periods=3, freq="20ms"),
    pd.date_range("2024-03-31 01:00", periods=3, freq="h", tz="Europe/Paris"),
]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet", ".xlsx", ".dat"])
@pytest.mark.parametrize("seed", range(len(TIMES)))
def test_a_written_file_reads_back_the_same(tmp_path, suffix, seed):
    if suffix == ".xlsx":
        pytest.importorskip("openpyxl")
    random = np.random.default_rng(seed)
    some = (ALL[random.integers(len(ALL), size=25)] + ALL[ALL.circuit > 1][:2]).to_frame()
    some = pd.concat([some, some[:3]])
    some["sigma"] = 10 ** random.uniform(-9, 1, len(some))
    some["name"] = random.choice(NAMES, len(some))
    meters = ssopt.Meters(**some)
    z = random.normal(size=(3, len(meters))) * 10.0 ** random.integers(-12, 2, len(meters))
    z = np.where(meters.of_type("im"), np.abs(z), z)
    z[random.random(z.shape) < 0.2] = np.nan
    time, path = TIMES[seed], tmp_path / f"z{suffix}"
    ssopt.write_measurements(ssopt.Measurements(meters, z, time), path)
    data = ssopt.read_measurements(path, NET)

    pd.testing.assert_frame_equal(data.meters.to_frame(), meters.to_frame(), rtol=1e-15, atol=0)
    angle = meters.of_type("va", "ia")
    assert_array_equal(data.z[:, ~angle], z[:, ~angle])
    assert_allclose(data.z, z, rtol=1e-15)
    stamped = isinstance(time, pd.DatetimeIndex)
    assert [pd.Timestamp(t) if stamped else t for t in data.time] == time.tolist()


def test_angles_are_written_in_degrees(tmp_path):
    data = ssopt.Measurements(ssopt.Meters("va", 1, np.pi / 180), np.array([[np.pi / 2]]))
    ssopt.write_measurements(data, tmp_path / "z.csv")
    assert (tmp_path / "z.csv").read_text() == "type,bus,to_bus,value,sigma\nva,1,,90.0,1.0\n"


def test_measurements_with_no_grid_are_refused(tmp_path):
    with pytest.raises(ssopt.InputError, match="meters"):
        ssopt.write_measurements(ssopt.Measurements(None, np.ones((1, 1))), tmp_path / "z.csv")


LABELS = ["=SUM(A1)", "+x", "-x", "@x", "\t=x", "a;=x", "-0.5", "2024-03-01T12:00-05:00"]
TABLE = pd.DataFrame({"=name": LABELS, "value": -(0.1 + 0.2)})


def test_labels_stay_text_in_csv():
    write_table(TABLE, stream := io.StringIO())
    header, *rows = csv.reader(io.StringIO(stream.getvalue()))
    assert header == ["'=name", "value"]
    assert [row[0] for row in rows] == ["'" + label for label in LABELS[:5]] + LABELS[5:]
    assert {row[1] for row in rows} == {"-0.30000000000000004"}
    assert '"a;=x"' in stream.getvalue()


def test_labels_stay_text_in_a_workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    write_table(TABLE, tmp_path / "t.xlsx")
    labels, values = openpyxl.load_workbook(tmp_path / "t.xlsx").active.columns
    assert [(c.value, c.data_type) for c in labels] == [(text, "s") for text in ["=name", *LABELS]]
    assert {cell.value for cell in values[1:]} == {-(0.1 + 0.2)}


def test_a_named_index_is_written():
    write_table(
        pd.DataFrame({"vm": [1.0, np.nan]}, pd.Index([4, 7], name="bus")), s := io.StringIO()
    )
    assert s.getvalue() == "bus,vm\n4,1.0\n7,\n"


@pytest.mark.parametrize("name", ["t.xls", "t.JSON", "t.csv.gz"])
def test_csv_is_not_written_under_the_name_of_another_format(tmp_path, name):
    with pytest.raises(ssopt.InputError, match=r"Use \.csv"):
        write_table(TABLE, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(frame, delimiter):
        yield "half"
        raise OSError("No space left on device")

    monkeypatch.setattr(results, "_delimited", full_disk)
    (tmp_path / "t.csv").write_text("old")
    with pytest.raises(ssopt.InputError, match="No space"):
        write_table(TABLE, tmp_path / "t.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
