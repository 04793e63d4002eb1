"""OpenDSS files: what is read from them, and what is never done for them."""

import os
import sys
import warnings

import numpy as np
import pytest
from feeders import SCRIPT, Solved, phasors, written

import ssopt
from ssopt.io.networks.opendss import engine, script, syntax, vocabulary

pytestmark = pytest.mark.filterwarnings("error::ssopt.SsoptWarning")

MORE = {
    "a regulator's control": "new regcontrol.r transformer=reg winding=2 vreg=126 ptratio=52.9",
    "a capacitor's control": "new capcontrol.c capacitor=bank element=line.main type=voltage "
    "ptratio=52.9 on=100 off=110",
    "generation": "new generator.g bus1=fork kv=11 kw=400 pf=.95\n"
    "new pvsystem.pv phases=1 bus1=house.2 kv=.12 kva=5 pmpp=5\n"
    "new generator.d bus1=works conn=delta kv=3.3 kw=100",
    "loads beyond their limits": "batchedit load..* vminpu=.99 vmaxpu=1.0\nset loadmult=2.5",
    "exponents": "batchedit load..* model=4 cvrwatts=.8 vminpu=.985\nload.mill.status=fixed\n"
    "set loadmult=1.5",
    "a neutral": "new transformer.lv buses=[fork lv.1.2.3.4] conns=[delta wye] kvs=[11 .4]\n"
    "new reactor.earth phases=1 bus1=lv.4 r=2 x=0\n"
    "new line.four phases=4 bus1=lv.1.2.3.4 bus2=end.1.2.3.4 length=.3\n"
    "new load.end phases=1 bus1=end.1.4 kv=.23 kw=30\nset voltagebases=[66 11 3.3 .4 .208]\ncalcv",
    "three windings": "new transformer.w windings=3 buses=[fork t2 t3] conns=[wye wye delta] "
    "kvs=[11 3.3 3.3] kvas=[500 500 200] xhl=5 xht=9 xlt=3\n"
    "new load.t2 bus1=t2 kv=3.3 kw=200\nnew load.t3 bus1=t3 conn=delta kv=3.3 kw=90\ncalcv",
    "an autotransformer": "new autotrans.t buses=[fork low] conns=[s w] kvs=[11 3.3] xhx=4 "
    "kvas=[900 900]\nnew load.low bus1=low kv=3.3 kw=300\ncalcv",
    "an open tie": "new line.tie bus1=mv bus2=yard switch=y\nopen line.tie 1\nload.mill.kw=500",
    "a load at the source": "new load.own phases=1 bus1=grid.1 kv=38 kw=4000",
    "an open line": "open line.twin2 1\ndisable capacitor.bank",
    "a second source": "new vsource.far bus1=yard basekv=11 angle=-20 mvasc3=20 mvasc1=20",
    "short words": "var @kw=700\nEd Load.mill kw = @kw\nm kva=900 // a comment\n"
    "/* new load.no bus1=mill\n*/\nnew line.by fork by air 2 units=km\ncalcv",
}


@pytest.mark.parametrize("what", [None, *MORE])
def test_our_power_flow_is_that_of_opendss(what, tmp_path):
    path = written(tmp_path, SCRIPT + MORE.get(what, ""))
    net = ssopt.load_case(path)
    flow = ssopt.power_flow(net)
    assert Solved(path).error(flow) < 1e-7
    plain = ssopt.power_flow(ssopt.load_case(written(tmp_path, name="plain.dss")))
    assert what is None or np.abs(phasors(flow.loc[plain.index]) - phasors(plain)).max() > 1e-4

    ssopt.write_case(net, tmp_path / "saved")
    again = ssopt.load_case(tmp_path / "saved")
    assert ssopt.power_flow(again).equals(flow)

    with warnings.catch_warnings(action="ignore"):
        for meters in (ssopt.scada_meters(net), ssopt.pmu_meters(net, ssopt.place_pmus(net))):
            model = ssopt.FeederModel(net, meters)
            fit = ssopt.WLS(model, solver="direct").step(ssopt.simulate(model, noise="none").z[0])
            assert phasors(fit.voltages) == pytest.approx(phasors(flow), abs=1e-7)
            flows = fit.flows
            losses = flows[["p_from", "p_to"]].sum().sum()
            assert losses == pytest.approx(fit.injections["p"].sum(), abs=1e-3)


def test_a_load_of_another_model_is_held_as_solved_and_named(tmp_path):
    path = written(tmp_path, SCRIPT + "load.mill.model=8 zipv=[.3 .3 .4 .5 .2 .3 .6]")
    with pytest.warns(ssopt.SsoptWarning, match="load.mill follow no one power"):
        net = ssopt.load_case(path)
    assert Solved(path).error(ssopt.power_flow(net)) < 1e-7


def test_without_voltage_bases_the_ratings_serve(tmp_path):
    with pytest.warns(ssopt.SsoptWarning, match="sets no voltage base"):
        net = ssopt.load_case(written(tmp_path, SCRIPT.partition("set voltagebases")[0]))
    base = net.buses.set_index("bus")["base_kv"]
    assert base[["grid", "side", "house", "pit"]].tolist() == pytest.approx(
        [66, 11, 0.2078, 3.3], 1e-3
    )


def test_redirects_follow_windows_paths_in_any_letter_case(tmp_path):
    lines = SCRIPT.strip().splitlines()
    written(tmp_path, "\r\n".join(lines[:8]), "Data/Head.DSS")
    written(tmp_path, "\n".join(lines[8:12]) + "\nredirect ..\\TAIL", "Data/My Codes/codes.txt")
    written(tmp_path, "\n".join(lines[12:]), "Data/tail.dss")
    master = 'Redirect .\\data\\head.dss\nredirect "DATA\\my codes\\Codes.TXT"'
    own = ssopt.power_flow(ssopt.load_case(written(tmp_path, master, "MASTER.DSS")))
    assert own.equals(ssopt.power_flow(ssopt.load_case(written(tmp_path))))
    with pytest.warns(ssopt.SsoptWarning, match="was read in its place"):
        ssopt.load_case(written(tmp_path, r"compile (C:\Users\someone\Town.dss)", "run.dss"))


def test_redirects_have_limits(tmp_path):
    with pytest.raises(ssopt.InputError, match=r"b.dss, line 1: a.dss redirects to itself"):
        written(tmp_path, "redirect a.dss", "b.dss")
        ssopt.load_case(written(tmp_path, "redirect b.dss", "a.dss"))
    for depth, copies in ((30, 1), (8, 10)):
        for k in range(depth + 1):
            written(tmp_path, f"redirect {k + 1}.dss\n" * copies * (k < depth), f"{k}.dss")
        with pytest.raises(ssopt.InputError, match="redirects go over"):
            ssopt.load_case(tmp_path / "0.dss")


OUTPUT = """
new loadshape.day npts=2 mult=[1 2] action=dblsave
~ action=sngsave
new loadshape.other 2 1 (1 2) action=dbl
new energymeter.m line.main action=save
new monitor.m line.main action=save
new regcontrol.r transformer=reg winding=2 vreg=122 band=9 ptratio=52.9 debugtrace=yes eventlog=y
new generator.g bus1=fork kv=11 kw=1 debug=yes
~ dutystart=1 yes
load.mill.daily=day
set datapath={out} demandinterval=true diverbose=true tracecontrol=yes log=yes recorder=yes
set querylog=yes overloadreport=yes voltexcept=yes editor={out}/editor casename=x showexport=yes
solve
export voltages {out}/v.csv
exp y
save circuit dir={out}/saved
show voltages
sh taps
dump debug
closedi
plot profile
distribute file={out}/made.dss
alignfile {out}/../town.dss
buscoords absent.csv
? line.main.r1
"""


def test_reading_writes_nothing_anywhere(tmp_path, monkeypatch):
    for name in ("out", "here", "home"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "here")
    for name in ("HOME", "TMPDIR"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    path = written(tmp_path, SCRIPT + OUTPUT.format(out=tmp_path / "out"))
    ssopt.load_case(written(tmp_path, name="first.dss"))
    folders = [tmp_path, os.path.dirname(sys.modules["dss"].__file__)]

    def files():
        found = [os.path.join(at, name) for top in folders for at, inner, own in os.walk(top)
                 for name in inner + own]  # fmt: skip
        return {name: os.stat(name).st_mtime_ns for name in found if "__pycache__" not in name}

    before = files()
    assert ssopt.load_case(path).n_buses == 11
    assert files() == before and os.getcwd() == str(tmp_path / "here")
    # OpenDSS has one more folder for its output, so look at what it was given as well.
    passed = " ".join(command.text for command in script.Script(path).commands)
    assert not [
        word for word in ("save", "trace", "log", "out", "export", "meter") if word in passed
    ]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("new generator.g bus1=fork usermodel=mine.so", "usermodel would run code"),
        ("new generator.g bus1=fork\n~ userm=mine.so", "usermodel would run code"),
        ("new generator.g bus1=fork d=1 mine.so", "usermodel would run code"),
        ("new generator.g bus1=fork\ngenerator.g.shaftmodel=mine.so", "shaftmodel would run code"),
        ("new storage.s bus1=fork\nbatchedit storage..* dynadll=mine.so", "dynadll would run code"),
        ("doscmd touch made", "doscmd would run code"),
        ("DOS touch made", "doscmd would run code"),
        ("var @x=(1 usermodel=mine.so)\nnew generator.g bus1=fork kw=@x", "does not read kw"),
        ("new linecode.c rmatrix=(file=values.csv)", "does not read rmatrix from a file"),
        ("new xycurve.c npts=2 csvfile=values.csv", "does not read csvfile"),
        ("new isource.i bus1=fork amps=3", "cannot model the isource i"),
        ("new upfc.u bus1=fork bus2=x", "cannot model the upfc u"),
        ("new fault.f bus1=fork", "cannot model the fault f"),
        ("new widget.w", "no element of a class"),
        ("new line.l bus1=fork bus2=x colour=red", "colour is no property of a line"),
        ("new line.l bus1=fork bus2=x linecode=absent", "OpenDSS says.*absent"),
        ("makeposseq", "does not carry out the command makeposseq"),
        ("set cktmodel=positive", "no three-phase feeder"),
        ("frobnicate", "no command"),
        ("redirect absent.dss", "there is no absent.dss"),
    ],
)
def test_what_cannot_be_taken_is_refused_by_name_and_line(line, words, tmp_path):
    number = (SCRIPT + line).count("\n") + 1
    with pytest.raises(ssopt.InputError, match=f"town.dss, line {number}: .*{words}"):
        ssopt.load_case(written(tmp_path, SCRIPT + line))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "defines no circuit"),
        ("new circuit.bare", "no lines or transformers"),
        (SCRIPT + "new load.x phases=1 bus1=side.2 kv=6 kw=1", "brings conductor b"),
        (SCRIPT + "new load.x bus1=mill.1.2.3.4 kv=11 kw=1", "brings conductor n"),
        (SCRIPT + "vsource.source.sequence=negative", "cannot model vsource.source"),
    ],
)
def test_a_circuit_that_is_no_feeder_is_an_error(text, words, tmp_path):
    with pytest.raises(ssopt.InputError, match=words):
        ssopt.load_case(written(tmp_path, text))


def test_a_time_series_is_said_to_be_one_snapshot(tmp_path):
    with pytest.warns(ssopt.SsoptWarning, match="one snapshot, without its mode=yearly"):
        ssopt.load_case(written(tmp_path, SCRIPT + "solve mode=yearly number=8760"))


def test_every_word_that_is_written_again_reads_back_as_one_in_opendss():
    parser, random = engine.new_engine().Parser, np.random.default_rng(0)
    pieces = [*"ab1 ,=\"'()[]{}!/\t~|", "//", " x=", "é"]
    checked = 0
    for _ in range(3000):
        try:
            found = syntax.words("".join(random.choice(pieces, 10)))
        except ssopt.InputError:
            continue
        found = [word for word in found if word.value]
        parser.CmdString = " ".join(f"k={word.spelt}" for word in found) + " last=1"
        read = [(parser.NextParam, parser.StrValue) for _ in range(len(found) + 1)]
        assert read == [*(("k", word.value) for word in found), ("last", "1")]
        checked += len(found)
    assert checked > 2000


def test_the_vocabulary_is_that_of_opendss():
    known = {name for kind in vocabulary.CLASSES for name in engine.properties(kind)}
    listed = vocabulary.PROPERTIES | vocabulary.IDLE_PROPERTIES | vocabulary.RUNS_CODE
    assert known - listed == {"csvfile", "sngfile", "dblfile"} and listed - known == {"doscmd"}
    assert {*engine.language().commands} >= vocabulary.IDLE_COMMANDS | vocabulary.PLAIN_COMMANDS
    assert {*vocabulary.OPTIONS, *vocabulary.SNAPSHOT} <= {*engine.language().options}


def test_without_the_extra_it_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dss", None)
    with pytest.raises(ssopt.InputError, match=r'pip install "\.\[opendss\]"'):
        ssopt.load_case(written(tmp_path))
    assert len(ssopt.power_flow(ssopt.load_case("ieee13"))) == 38


def test_listed_bases_count_without_the_command_that_applies_them(tmp_path):
    text = SCRIPT.replace("calcv", "").replace("[66 11 3.3", "[66 11 3.1")
    assert ssopt.load_case(written(tmp_path, text)).buses.set_index("bus")["base_kv"]["pit"] == 3.1


def test_a_high_leg_is_plausible(tmp_path):
    delta = """
    new transformer.light phases=1 windings=3 buses=[fork.1 shop.1.0 shop.0.2] kvs=[6.35 .12 .12]
    new transformer.power phases=1 buses=[fork.2 shop.2.3] kvs=[6.35 .24]
    new load.shop bus1=shop conn=delta kv=.24 kw=10
    calcv"""
    net = ssopt.load_case(written(tmp_path, SCRIPT + delta))
    with warnings.catch_warnings(action="ignore"):
        model = ssopt.FeederModel(net, ssopt.scada_meters(net))
        fit = ssopt.WLS(model, solver="direct").step(ssopt.simulate(model).z[0])
    assert fit.status == "optimal" and fit.voltages["vm"]["shop", "c"] > 1.6


def test_a_pmu_does_not_see_across_an_open_switch(tmp_path):
    ring = """new circuit.ring basekv=11 bus1=s
    new line.one bus1=s bus2=m\nnew line.two bus1=m bus2=e\nnew line.tie bus1=s bus2=e switch=y
    open line.tie 1\nnew load.e bus1=e kv=11\nset voltagebases=[11]"""
    assert ssopt.place_pmus(ssopt.load_case(written(tmp_path, ring)), costs={"m": 1.5}) == ["m"]
