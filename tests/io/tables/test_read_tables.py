"""However a table was saved, it gives the same readings or says why not."""

import bz2
import gzip
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import ssopt
from ssopt import InputError, SsoptWarning
from ssopt.io.tables import text
from ssopt.io.tables.read import read_table

pytestmark = pytest.mark.filterwarnings("error::ssopt.SsoptWarning")
NET = ssopt.load_case("ieee14")
CLEAN = """\
time,name,type,bus,to_bus,value,sigma,unit
0.5,Süd,vm,1,,1.006,0.004,
0.5,B,p,4,5,-61.125,0.8,MW
1.5,Süd,vm,1,,1.012,0.004,
"""
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines()


def read(tmp_path, content, **options):
    (tmp_path / "z.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return ssopt.read_measurements(tmp_path / "z.csv", NET, **options)


def assert_clean(data):
    assert_array_equal(data.z, [[1.006, -61.125 * 0.01], [1.012, np.nan]])
    assert_array_equal(data.meters.sigma, [0.004, 0.008])
    assert data.meters.labels == ["Süd", "B"] and data.meters.to_bus.tolist() == [-1, 5]
    assert data.time.tolist() == [0.5, 1.5]


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "semicolons and points": CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": re.sub(r"[^,\n]+", r' "\g<0>"', CLEAN),
    "capitals": CLEAN.replace(HEADER, HEADER.upper()).replace("vm", "VM").replace("MW", "mw"),
    "synonyms": CLEAN.replace(HEADER, "Timestamp,label,Type,From Bus,to,reading,std_dev,units"),
    "title": "Readings, by time; March\n\n# type,bus\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,,\n  \n# note, here\n"),
    "index": "\n".join([f",{HEADER}", *(f"{k},{row}" for k, row in enumerate(ROWS))]),
    "float buses": CLEAN.replace(",4,5,", ",4.0,5.000,"),
    "delimiter after rows": "\n".join([HEADER, *(row + "," for row in ROWS)]),
    "delimiter after header": "\n".join([HEADER + ",", *ROWS]),
    "joined files": "\n".join([HEADER, *ROWS[:2], "\ufeff" + HEADER, ROWS[2]]),
    "row commented out": CLEAN + "#1.5,B,p,4,5,-61.125,0.8,MW\n# 2.5,B,p,4,5,0,0.8,MW\n",
    "comment that lists columns": f"# {HEADER},circuit\n{CLEAN}",
    "header as a comment": "# " + CLEAN,
    "minus sign": CLEAN.replace("-", "\u2212"),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms(tmp_path, form):
    assert_clean(read(tmp_path, SAVED[form]))


def test_a_hash_starts_a_comment_unless_it_may_start_a_label(tmp_path):
    assert read(tmp_path, "type,bus,value,sigma\n#p,1,1,1\np,2,2,1").z.tolist() == [[2]]
    with pytest.warns(SsoptWarning, match="line 2: '#1 main' may be a label"):
        data = read(tmp_path, "name,type,bus,value,sigma\n#1 main,p,1,1,1\nB,p,2,2,1")
    assert data.meters.labels == ["#1 main", "B"]


def test_readings_above_the_header_do_not_pass_for_a_title(tmp_path):
    with pytest.warns(SsoptWarning, match="line 1 has numbers"):
        read(tmp_path, "\n".join([ROWS[0], HEADER, *ROWS[1:]]))
    with pytest.raises(InputError, match="line 3: this is a second header"):
        read(tmp_path, "time,type,bus,to_bus,value,sigma\n0,p,1,,1,1\n" + CLEAN)


def test_merged_cells_hold_for_each_of_their_rows(tmp_path):
    pytest.importorskip("openpyxl")
    table = pd.DataFrame({"time": [0, 0, 1, 1], "unit": "MW", "bus": [1, 2, 1, 2], "type": "p"})
    table = table.assign(value=[10, 20, 30, 40], sigma=1).set_index(["time", "unit", "bus"])
    table.to_excel(tmp_path / "z.xlsx", merge_cells=True, startrow=1)
    assert ssopt.read_measurements(tmp_path / "z.xlsx", NET).z.tolist() == [[0.1, 0.2], [0.3, 0.4]]


def test_a_code_page_is_assumed_aloud(tmp_path):
    with pytest.warns(SsoptWarning, match="Windows-1252.*encoding="):
        assert_clean(read(tmp_path, CLEAN.encode("cp1252")))
    assert_clean(read(tmp_path, CLEAN.encode("cp850"), encoding="cp850"))


@pytest.mark.parametrize(
    ("cells", "decimal", "expected"),
    [
        ("1,234;0,5", None, [1.234, 0.5]),
        ("1,234;2", None, [1.234, 2]),
        ("1.234;1.000,5", None, [1234, 1000.5]),
        ("1,234;1,000.5", None, [1234, 1000.5]),
        ("1 234,5;1e-3", None, [1234.5, 0.001]),
        ("1.234;0,5", None, None),
        ("1.234;2", None, None),
        ("1,234;0.5", None, None),
        ("1.234;0,5", ",", [1234, 0.5]),
        ("1,234;0.5", ".", [1234, 0.5]),
        ("1.234;2", ".", [1.234, 2]),
    ],
)
def test_a_decimal_mark_is_never_guessed(tmp_path, cells, decimal, expected):
    content = f"type;bus;value;sigma\np;1;{cells}\n"
    if expected is None:
        with pytest.raises(InputError, match=r"line 2, column 'value'.*decimal=','"):
            read(tmp_path, content)
    else:
        data = read(tmp_path, content, decimal=decimal)
        assert [data.z[0, 0], data.meters.sigma[0]] == expected


@pytest.mark.parametrize(
    ("content", "why"),
    [
        (CLEAN.replace("-61.125", "-61,125"), "line 3: 9 cells where the header has 8"),
        (CLEAN.replace(",5,", ","), "line 3: 7 cells"),
        (CLEAN.replace("MW", '"MW'), "line 3: a quote is not closed"),
        (CLEAN.replace("B", '"B\nC"').replace("1.012", "x"), "line 5, column 'value'"),
        (CLEAN.replace("unit", "std"), "both the column 'sigma'"),
        (CLEAN.replace("sigma", "variance"), "no column 'sigma'"),
        (HEADER, "no rows"),
        (" \n", "empty"),
        (bz2.compress(CLEAN.encode()), "compressed"),
        (gzip.compress(CLEAN.encode())[:-9], "not a sound gzip"),
        (bytes(range(256)), "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 41 else "",
)
def test_broken_files(tmp_path, content, why):
    with pytest.raises(InputError, match=why):
        read(tmp_path, content)


def test_files_that_cannot_be_read(tmp_path):
    for source in (tmp_path / "absent.csv", tmp_path, None):
        with pytest.raises(InputError):
            ssopt.read_measurements(source, NET)
    (tmp_path / "big.m").write_text("x" * 11)
    assert text.decode(tmp_path / "big.m", limit=11) == "x" * 11
    with pytest.raises(InputError, match="larger than the limit"):
        text.decode(tmp_path / "big.m", limit=10)


def test_files_from_pandas(tmp_path):
    pytest.importorskip("openpyxl")
    (tmp_path / "z.csv").write_text(CLEAN, encoding="utf-8")
    table = pd.read_csv(tmp_path / "z.csv")
    table.set_index("time").to_parquet(tmp_path / "z.parquet")
    with pd.ExcelWriter(tmp_path / "z.xlsx") as book:
        pd.DataFrame({"About": ["March"]}).to_excel(book, sheet_name="Notes")
        table.to_excel(book, sheet_name="Data", startrow=2, startcol=1)
    forms = table, table.convert_dtypes(), table.astype("category"), table.astype(object)
    for source in (*forms, tmp_path / "z.parquet", tmp_path / "z.xlsx"):
        assert_clean(ssopt.read_measurements(source, NET))


def test_workbooks(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    header, path = ["type", "bus", "value", "sigma"], tmp_path / "z.xlsx"
    for title, rows in {
        "mixed": [["p", 1, 1.234, 1], ["q", "1", "0,5", 1]],
        "wrong": [[], ["p", 99, 1, 1]],
        "formula": [["p", 1, "=1+1", 1]],
    }.items():
        page = book.create_sheet(title)
        for row in [header, *rows]:
            page.append(row)
    book.save(path)
    data = ssopt.read_measurements(path, NET, sheet="mixed", decimal=",")
    assert data.z.tolist() == [[1.234, 0.5]]
    for sheet, why in [
        (None, "sheet="),
        ("other", "no sheet"),
        ("wrong", "sheet 'wrong', row 3, column 'bus'"),
        ("formula", "row 2, column 3: the formula has no saved result"),
    ]:
        with pytest.raises(InputError, match=why):
            ssopt.read_measurements(path, NET, sheet=sheet)


def test_line_numbers_hold_across_blocks(tmp_path):
    rows = [f"{k},{'x' * 2000}" if k % 7 else "# note" for k in range(1, 12_000)]
    (tmp_path / "z.csv").write_text("\n".join(["line,text", *rows]))
    table = read_table(tmp_path / "z.csv", ["line", "text"])
    assert table.columns[0].num_chunks > 1
    assert_array_equal(table.lines, table.numbers(0)[0] + 1)


PIECES = [
    *"\",;\n\t\0#'.-:e 9\xa0",
    "",
    "inf",
    "1e999",
    "1e-320",
    "9" * 30,
    "nan",
    "=",
    "{",
    "\u0663",
]


def damage(content, random):
    for _ in range(random.integers(1, 4)):
        at = random.integers(len(content) + 1)
        piece = PIECES[random.integers(len(PIECES))].encode()
        piece = random.bytes(2) if random.random() < 0.1 else piece
        content = content[:at] + piece + content[at + random.choice([0, 1, 4, 12]) :]
    return content[: random.integers(len(content) + 1)] if random.random() < 0.1 else content


@pytest.mark.parametrize("form", ["long", "european", "dates", "wide", "parquet", "xlsx"])
def test_a_damaged_file_gives_a_result_or_an_input_error(tmp_path, form, trials=120):
    path, meters = tmp_path / f"z.{form}", None
    content = {
        "european": EUROPEAN,
        "dates": CLEAN.replace("\n0.5", "\n13/01/2024 1:00:00.5 PM").replace(
            "1.5", "14/01/24 1:00"
        ),
        "wide": "time,A,B\n2024-03-01T12:00:00Z,1.0,\n2024-03-01T12:00:01Z,1.0,5\n",
    }.get(form, CLEAN).encode()
    if form == "wide":
        meters = ssopt.Meters(["vm", "va"], 1, 0.01, name=["A", "B"])
    if form in ("parquet", "xlsx"):
        pytest.importorskip("openpyxl")
        ssopt.write_measurements(read(tmp_path, CLEAN), path)
        content = path.read_bytes()
    random, refused = np.random.default_rng(0), 0
    for _ in range(trials):
        path.write_bytes(damage(content, random))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SsoptWarning)
                data = ssopt.read_measurements(path, NET, meters)
        except InputError:
            refused += 1
        else:
            assert data.z.shape[1] == len(data.meters) and not np.isinf(data.z).any()
            assert data.time is None or len(data.time) == len(data.z)
    assert refused > trials / 4
