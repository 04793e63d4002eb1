"""Feeders for tests: one that has every kind of element, as tables and as an OpenDSS script."""

import importlib.util
import warnings
from functools import cache

import numpy as np
from pages import ROOT

import ssopt


def _benchmarks(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / "benchmarks" / f"{name}.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


radial, Solved = _benchmarks("radial"), _benchmarks("opendss").Solved

SCRIPT = """
clear
new circuit.Town basekv=66 pu=1.02 angle=10 bus1=Grid r1=0.5 x1=4 r0=1 x0=9
new transformer.sub buses=[grid mv] conns=[delta wye] kvs=[66 11] kvas=[8000 8000] xhl=7 %rs=[.3 .3]
~ ppm=0
new transformer.reg phases=1 buses=[mv.1 reg.1] kvs=[(11 3 sqrt /) (11 3 sqrt /)] kvas=[2000 2000]
~ xhl=.1 %rs=[0 0] taps=[1 1.025] ppm=0
new line.bypass phases=2 bus1=mv.2.3 bus2=reg.2.3 rmatrix=[.001|0 .001]
~ xmatrix=[0|0 0] cmatrix=[0|0 0]
new linecode.air units=km rmatrix=[.3|.06 .32|.05 .07 .31] xmatrix=[.7|.3 .72|.25 .28 .71]
~ cmatrix=[10|-2 11|-1 -3 10]
new linecode.two nphases=2 units=km rmatrix=[.3|.05 .31] xmatrix=[.7|.25 .71] cmatrix=[10|-1 10]
new linecode.cable units=km r1=.4 x1=.1 r0=1.2 x0=.5 c1=300 c0=200
new linecode.drop nphases=2 units=km rmatrix=[.6|.2 .6] xmatrix=[.2|.1 .2] cmatrix=[0|0 0]
new line.main bus1=reg bus2=fork linecode=air length=3 units=km
new line.side phases=2 bus1=fork.1.3 bus2=side.1.3 linecode=two length=1.5 units=km
new line.twin1 bus1=fork bus2=mill linecode=air length=2 units=km
new line.twin2 bus1=fork bus2=mill linecode=cable length=2.5 units=km
new line.link bus1=mill bus2=yard r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0
new transformer.pole phases=1 windings=3 buses=[side.3 pole.1.0 pole.0.2] kvas=[50 50 50]
~ kvs=[(11 3 sqrt /) .12 .12] %rs=[.6 1.2 1.2] xhl=2.4 xht=2.4 xlt=1.6 ppm=0
new line.drop phases=2 bus1=pole.1.2 bus2=house.1.2 linecode=drop length=.03 units=km
new transformer.works buses=[yard works] conns=[delta delta] kvs=[11 3.3] kvas=[1000 1000] xhl=5
~ %rs=[.5 .5] ppm=0
new line.pit bus1=works bus2=pit linecode=cable length=.8 units=km
new capacitor.bank bus1=mill kvar=300 kv=11
new capacitor.pit bus1=pit kvar=60 kv=3.3 conn=delta
new load.mill bus1=mill kv=11 kw=900 kvar=400 vminpu=.5 vmaxpu=1.5
new load.milla phases=1 bus1=mill.1 kv=(11 3 sqrt /) kw=250 kvar=60 model=2
new load.side phases=1 bus1=side.3.1 conn=delta kv=11 kw=200 kvar=90 model=5 vminpu=.5 vmaxpu=1.5
new load.lamp phases=1 bus1=house.1 kv=.12 kw=4 kvar=1 vminpu=.5 vmaxpu=1.5
new load.stove phases=1 bus1=house.1.2 kv=.24 kw=9 kvar=2 model=2
new load.ab phases=1 bus1=pit.1.2 conn=delta kv=3.3 kw=250 kvar=120 vminpu=.5 vmaxpu=1.5
new load.bc phases=1 bus1=pit.2.3 conn=delta kv=3.3 kw=150 kvar=30 vminpu=.5 vmaxpu=1.5
new load.ca phases=1 bus1=pit.3.1 conn=delta kv=3.3 kw=90 kvar=70 model=2
set voltagebases=[66 11 3.3 (.12 3 sqrt *)]
calcv
""".replace("(11 3 sqrt /)", repr(11 / 3**0.5)).replace("(.12 3 sqrt *)", repr(0.12 * 3**0.5))


def rows(columns, *values):
    return [dict(zip(columns.split(), own, strict=True)) for own in values]


def town_tables():
    """The same circuit, by its ratings."""
    per_nf = 2 * np.pi * 60e-3
    air = {"aa": (0.3, 0.7, 10), "bb": (0.32, 0.72, 11), "cc": (0.31, 0.71, 10),
           "ab": (0.06, 0.3, -2), "ca": (0.05, 0.25, -1), "bc": (0.07, 0.28, -3)}  # fmt: skip
    cable = {"positive": (0.4, 0.1, 300), "zero": (1.2, 0.5, 200)}
    drop = {"aa": (0.6, 0.2, 0), "bb": (0.6, 0.2, 0), "ab": (0.2, 0.1, 0)}
    codes = {"air": air, "cable": cable, "drop": drop}
    levels = {"grid": 66, "works": 3.3, "pit": 3.3} | dict.fromkeys(
        ("pole", "house"), 0.12 * 3**0.5
    )
    names = "grid", "mv", "reg", "fork", "side", "mill", "yard", "pole", "house", "works", "pit"
    return {
        "buses": {"bus": names, "base_kv": [levels.get(name, 11) for name in names]},
        "sources": rows("bus vm va r1 x1 r0 x0", ("grid", 1.02, 10, 0.5, 4, 1, 9)),
        "line_codes": rows(
            "code entry r x b",
            *((c, e, r, x, nf * per_nf)
              for c, own in codes.items() for e, (r, x, nf) in own.items()),
        ),
        "lines": rows(
            "from_bus to_bus phases code length",
            ("reg", "fork", "abc", "air", 3), ("fork", "side", "ac", "air", 1.5),
            ("fork", "mill", "abc", "air", 2), ("fork", "mill", "abc", "cable", 2.5),
            ("pole", "house", "ab", "drop", 0.03), ("works", "pit", "abc", "cable", 0.8),
        ),
        "switches": rows(
            "from_bus to_bus phases r", ("mv", "reg", "bc", 1e-3), ("mill", "yard", "abc", 1e-4)
        ),
        "transformers": rows(
            "from_bus to_bus phases connection kva r x tap",
            ("grid", "mv", "abc", "Dyn1", 8000, 0.006, 0.07, 1),
            ("mv", "reg", "a", "YNyn", 2000, 0, 0.001, 1.025),
            ("side", "pole", "c", "centre-tap", 50, 0.012, 0.02, 1),
            ("yard", "works", "abc", "Dd0", 1000, 0.01, 0.05, 1),
        ),
        "capacitors": rows("bus phase kvar", ("mill", "abc", 300), ("pit", "delta", 60)),
        "loads": rows(
            "bus phase kw kvar model",
            ("mill", "abc", 900, 400, "power"), ("mill", "a", 250, 60, "impedance"),
            ("side", "ca", 200, 90, "current"), ("house", "a", 4, 1, "power"),
            ("house", "ab", 9, 2, "impedance"), ("pit", "ab", 250, 120, "power"),
            ("pit", "bc", 150, 30, "power"), ("pit", "ca", 90, 70, "impedance"),
        ),
    }  # fmt: skip


@cache
def town():
    return ssopt.Feeder(**town_tables(), name="town")


def quiet(make, *arguments, **options):
    """Without the note of the ungrounded zone."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is ungrounded at")
        return make(*arguments, **options)


def written(folder, text=SCRIPT, name="town.dss"):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def phasors(table):
    return (table["vm"] * np.exp(1j * np.radians(table["va"]))).to_numpy()
