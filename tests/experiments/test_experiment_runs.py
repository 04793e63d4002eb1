import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssopt
from ssopt import InputError, SsoptWarning, run_experiment, verify_experiment
from ssopt.cli import main
from ssopt.io.files import BUNDLED

MINE = """
import os, pathlib, time
import numpy as np
from algebra import fit

class Fit:
    def __init__(self, model, bias=0.0, jitter=0.0, limit=np.inf, gate=None):
        self.H, self.sigma = model.H.toarray(), model.sigma
        self.bias, self.jitter, self.limit, self.gate = bias, jitter, limit, gate
        self.count = 0

    def step(self, z):
        self.count += 1
        if self.gate and self.count == 1:
            wait(pathlib.Path(self.gate))
        if self.count > self.limit:
            raise ValueError("too late")
        x = fit(self.H / self.sigma[:, None], z / self.sigma)
        z[:] = 0
        return x + self.bias + self.jitter * np.random.rand()

def wait(gate):
    # The first three runs pass. Later ones say who they are, and wait until the gate opens.
    with open(gate / "entered", "a") as log:
        log.write(f"{os.getpid()}\\n")
    passing = len((gate / "entered").read_text().split()) <= 3
    while not passing and not (gate / "open").exists():
        (gate / f"{os.getpid()}.waiting").touch()
        time.sleep(0.02)

def made(model, frames, seed):
    import ssopt
    return ssopt.simulate(model, frames, seed, outliers=0.1)

def largest(result, data, model):
    return abs(result.x - data.x).max()

class Short:
    def __init__(self, model):
        pass

    def run(self, z):
        return np.zeros(28)
"""
ALGEBRA = "import numpy as np\n\ndef fit(A, b):\n    return np.linalg.lstsq(A, b)[0]\n"
NUMBERS = ["scenario", "estimator", "seed", "amse", "failed_frames"]


@pytest.fixture
def home(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "algebra.py").write_text(ALGEBRA)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def own(label, **options):
    return {"method": "mine.py:Fit", "label": label, "options": options}


def spec(*estimators, **top):
    scenario = {"name": "s", "case": "ieee14", "pmus": [2, 6, 7, 9], "frames": 4, "drift": 1e-3}
    return {"name": "study", "seeds": 2, "scenarios": [scenario], "estimators": estimators} | top


def frames(seed):
    net = ssopt.load_case("ieee14")
    model = ssopt.PMUModel(net, ssopt.pmu_meters(net, [2, 6, 7, 9]))
    data = ssopt.simulate(model, 4, seed, drift=1e-3)
    gain = np.linalg.pinv(model.H.toarray() / model.sigma[:, None]) / model.sigma
    return data.z @ gain.T, data.x


def amse(x, truth):
    return np.sqrt(((x - truth) ** 2).mean(axis=1)).mean()


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_the_statistics_are_those_of_an_independent_calculation(home):
    given = spec(own("plain"), own("off", bias=2e-3), {"method": "wls"}, seeds=5, baseline="plain")
    results = run_experiment(given | {"published": {"off": {"s": 5e-3}}}, jobs=1)
    plain, off = (
        np.array([amse(x + bias, truth) for x, truth in map(frames, range(5))])
        for bias in (0, 2e-3)
    )
    rows = pd.read_csv("results/study/summary.csv").set_index("estimator")
    assert list(rows["amse"]) == pytest.approx([plain.mean(), off.mean(), plain.mean()], rel=1e-6)
    row = rows.loc["off"]
    high = stats.ttest_1samp(off, 0).confidence_interval().high
    assert row["amse"] + row["amse_ci"] == pytest.approx(high)
    high = stats.ttest_rel(off, plain).confidence_interval().high
    assert row["difference"] + row["difference_ci"] == pytest.approx(high)
    assert (row["worst"], row["worst_seed"]) == (pytest.approx(off.max()), off.argmax())
    assert (row["published"], row["runs"]) == (5e-3, 5)
    assert (rows["ms_per_frame"] > 0).all()
    assert f"{1e3 * off.mean():.2f} ± {1e3 * row['amse_ci']:.2f}" in str(results)
    assert len(pd.read_parquet("results/study/runs.parquet")) == 15


def test_failures_are_counted_and_scored(home):
    given = spec(own("quits", limit=2), {"method": "mine.py:Short", "label": "short"}, seeds=1)
    with pytest.warns(SsoptWarning, match="6 of 8 frames failed"):
        results = run_experiment(given, jobs=1)
    x, truth = frames(0)
    assert list(results.summary["failed_frames"]) == [2, 4]
    assert results.summary["amse"][0] == pytest.approx(amse(x[[0, 1, 1, 1]], truth))
    assert np.isnan(results.summary["amse"][1])
    quits, short = results.runs["failure"]
    assert re.fullmatch(r"frame 2: ValueError: too late \(mine.py, line \d+\)", quits)
    assert short == "whole run: run(z) must return states of shape (4, 28), not (28,)."
    assert "too late" in " ".join(str(results).split())


def test_an_estimators_warnings_are_kept_but_stay_out_of_the_tables(home):
    Path("loud.py").write_text(
        "import ssopt, warnings\n"
        "def make(model):\n    warnings.warn('<b>mind</b>')\n    return ssopt.WLS(model)\n"
    )
    results = run_experiment(spec({"method": "loud.py:make", "label": "loud"}), jobs=1)
    assert list(results.runs["warning"]) == ["<b>mind</b>"] * 2
    assert str(results).endswith("report.html shows warnings from loud.")
    assert "&lt;b&gt;mind" in (results.folder / "report.html").read_text(encoding="utf-8")
    assert "mind" not in (results.folder / "table.tex").read_text(encoding="utf-8")


def status(*words):
    with pytest.raises(SystemExit) as stop:
        main(words)
    return stop.value.code


def test_the_commands_and_their_exit_statuses(home, capsys):
    Path("s.toml").write_text(ssopt.Experiment.load(spec(own("quits", limit=3))).to_toml())
    assert status("run", "s.toml", "--jobs", "1", "--out", "out") == 3
    shown = capsys.readouterr()
    assert ("quits" in shown.out, "2/2" in shown.err) == (True, True)
    assert status("verify", "out", "--jobs", "1") == 0
    Path("algebra.py").write_text(ALGEBRA.replace("[0]", "[0] + 1"))
    assert status("verify", "out", "--jobs", "1") == 3
    assert status("run", "s.toml", "--jobs", "1", "--out", "out") == 2
    assert "--fresh" in capsys.readouterr().err


def test_numbers_do_not_depend_on_jobs_order_or_extension(home):
    estimators = own("random", jitter=1e-3), {"method": "mine:Fit"}, {"method": "lav"}
    whole = run_experiment(spec(*estimators), seeds=3, jobs=1, out="whole")
    run_experiment(spec(*estimators[::-1]), seeds=2, jobs=2, out="parts")
    parts = run_experiment(spec(*estimators, title="Retitled"), seeds=3, jobs=2, out="parts")
    assert parts.reused == 6
    pd.testing.assert_frame_equal(whole.runs[NUMBERS], parts.runs[NUMBERS], check_exact=True)
    fewer = run_experiment(spec(*estimators), seeds=1, jobs=1, out="parts")
    assert list(fewer.summary["amse"]) == list(whole.runs["amse"][:3])
    assert len(pd.read_parquet("parts/runs.parquet")) == 9


def test_changes_are_never_mixed_in(home):
    shutil.copytree(BUNDLED / "ieee14", "grid")
    given = spec(own("a"))
    given["scenarios"][0]["case"] = "grid"
    first = run_experiment(given, jobs=1)
    for name, old, new, words in (
        ("mine.py", "x + self.bias", "x - self.bias", "mine.py:Fit"),
        ("algebra.py", "[0]", "[0] + 1", "mine.py:Fit"),
        ("grid/branches.csv", "0.05917", "0.06917", "grid"),
        ("results/study/manifest.json", np.__version__, "1.0", r"numpy \(1.0, now"),
    ):
        text = Path(name).read_text()
        Path(name).write_text(text.replace(old, new))
        with pytest.raises(InputError, match=f"before a change to {words}"):
            run_experiment(given, jobs=1)
        Path(name).write_text(text)
    with pytest.raises(InputError, match="before a change to the spec"):
        run_experiment(given | {"estimators": [own("a", bias=1.0)]}, jobs=1)
    assert first.figures["overview"].exists()

    Path("algebra.py").write_text(ALGEBRA.replace("[0]", "[0] + 1"))
    again = run_experiment(given, jobs=1, fresh=True)
    assert (again.reused, again.summary["amse"][0]) == (0, pytest.approx(1, abs=0.01))


@pytest.mark.parametrize("name", ["summary.csv", "manifest.json"])
def test_a_folder_that_is_not_ours_is_left_alone(home, name):
    Path("theirs").mkdir()
    Path("theirs", name).write_text("{}")
    with pytest.raises(InputError, match="theirs"):
        run_experiment(spec(own("a")), out="theirs", fresh=True)
    assert [(p.name, p.read_text()) for p in Path("theirs").iterdir()] == [(name, "{}")]


def test_verify_tells_whether_the_numbers_match(home, tmp_path_factory, monkeypatch):
    run_experiment(spec(own("a", jitter=1e-3)), jobs=1)
    moved = tmp_path_factory.mktemp("elsewhere") / "copy"
    shutil.copytree(home, moved)
    monkeypatch.chdir(moved.parent)
    (home / "mine.py").unlink()
    folder = moved / "results/study"
    assert (
        str(verify_experiment(folder, jobs=1))
        == "The numbers match: 2 runs came out again exactly."
    )

    (moved / "algebra.py").write_text(ALGEBRA.replace("[0]", "[0] + 1e-6"))
    verdict = verify_experiment(folder, jobs=1, seeds=1)
    assert (bool(verdict), len(verdict.mismatches), verdict.changes) == (False, 1, ["mine.py:Fit"])
    assert verify_experiment(folder, jobs=1, tolerance=0.01)

    pd.read_csv(folder / "summary.csv").assign(amse=1e-3).to_csv(folder / "summary.csv")
    assert "summary.csv is not" in str(verify_experiment(folder, jobs=1, tolerance=0.01))


def command(*words):
    return subprocess.Popen(
        [sys.executable, "-c", "from ssopt.cli import main; main()", "run", *words],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell ignores Ctrl-C for what it runs in the background, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("how", "jobs"), [("SIGINT", 1), ("SIGKILL", 2)])
def test_an_interrupted_run_resumes(home, how, jobs):
    text = ssopt.Experiment.load(spec(own("a", gate=str(home)), seeds=6)).to_toml()
    Path("study.toml").write_text(text)
    journal = Path("results/study/journal.jsonl")
    with command("study.toml", "--jobs", str(jobs)) as process:
        try:
            until(lambda: len(list(home.glob("*.waiting"))) == jobs)
            passed = len((home / "entered").read_text().split()) - jobs
            until(lambda: journal.read_text().count("\n") == passed)
            with pytest.raises(InputError, match="Another run is writing"):
                run_experiment("study.toml", jobs=1)
            process.send_signal(getattr(signal, how))
            errors = process.communicate(timeout=60)[1]  # which waits for the workers too
        finally:
            (home / "open").touch()
            process.kill()
    if how == "SIGINT":
        assert (process.returncode, "resume" in errors, "Traceback" in errors) == (130, True, False)
    else:
        journal.write_text(journal.read_text() + '{"scenario": "s", "esti')
    with pytest.raises(InputError, match="did not finish"):
        verify_experiment("results/study")
    results = run_experiment("study.toml", jobs=1)
    assert results.reused == passed >= 2
    assert list(results.runs["amse"]) == pytest.approx([amse(*frames(s)) for s in range(6)])


def test_a_dask_cluster_gives_the_same_numbers_when_a_worker_is_killed(home, tmp_path_factory):
    pytest.importorskip("distributed")
    from concurrent.futures import ThreadPoolExecutor

    # The cluster runs in another folder, from which the user's code cannot be imported.
    far, processes = tmp_path_factory.mktemp("cluster"), []
    note = far / "scheduler.json"

    def start(*words):
        shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        line = [sys.executable, "-m", "dask", *words, *shared, "--scheduler-file", str(note)]
        with open(far / f"{len(processes)}.log", "w") as log:
            processes.append(subprocess.Popen(line, cwd=far, stderr=log))

    given = spec(own("a", gate=str(home), jitter=1e-3), {"method": "rmhe"}, seeds=8)
    further = spec({"method": "huber", "tune": {"window": [1, 2]}}, tuning={"seeds": 1})
    further |= {"metrics": ["recall", "mine.py:largest"], "keep": ["flags"], "time_limit": 600}
    further["scenarios"][0] |= {"generator": "mine.py:made", "drift": 0, "pmus": "all"}
    with ThreadPoolExecutor(1) as thread:
        try:
            start("scheduler", "--port", "0")
            for _ in range(2):
                start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", str(far))
            until(lambda: note.exists() and note.read_text().endswith("}"))
            until(lambda: all("Registered to" in (far / f"{i}.log").read_text() for i in (1, 2)))
            address = json.loads(note.read_text())["address"]
            running = thread.submit(run_experiment, given, scheduler=address, out="cluster")
            until(lambda: (home / f"{processes[1].pid}.waiting").exists() or running.done())
            processes[1].kill()
            (home / "open").touch()
            results = running.result(timeout=120)
            limited = run_experiment(further, scheduler=address, out="limited")
        finally:
            for process in processes:
                process.kill()
                process.wait()
    entered = [int(pid) for pid in (home / "entered").read_text().split()]
    assert set(entered) == {process.pid for process in processes[1:]}
    assert len(entered) > 8  # the killed run was made again
    assert os.getpid() not in entered
    assert limited.runs["largest"].notna().all() and verify_experiment("limited", jobs=1)
    local = run_experiment(given, jobs=1, out="local")
    pd.testing.assert_frame_equal(results.runs[NUMBERS], local.runs[NUMBERS], check_exact=True)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_labels_stay_text_in_every_output(home):
    labels = ['<script>"x"</script>', r"[a]_b & 5% $\bad{#}$ ~^ é λ", "=1+1 中"]
    given = spec(*map(own, labels), title=labels[0], notes=labels, baseline=labels[1])
    given["scenarios"][0] |= {"name": labels[1] + "{outliers}", "grid": {"outliers": [0, 0.1]}}
    given["figures"] = [{"name": "sweep", "kind": "sweep", "x": "outliers", "title": labels[1]}]
    results = run_experiment(given, jobs=1, out="out")
    assert all(label in str(results) for label in labels)
    for text in (results._repr_html_(), Path("out/report.html").read_text(encoding="utf-8")):
        page = Page(text)
        assert "script" not in page.tags
        assert set(labels) <= set(page.texts)
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * 2
    assert pd.read_csv("out/summary.csv")["estimator"][2] == "'=1+1 中"
    latex = Path("out/table.tex").read_text(encoding="utf-8")
    assert r"{[}a]\_b \& 5\% \$\textbackslash{}bad\{\#\}\$" in latex
    assert Path("out/figures/sweep.pdf").read_bytes().startswith(b"%PDF")
    if shutil.which("pdflatex"):
        body = r"\documentclass{article}\begin{document}\input{table}\input{details}\end{document}"
        Path("out/paper.tex").write_text(body)
        line = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
        assert subprocess.run(line, cwd="out", capture_output=True).returncode == 0


def test_an_angle_is_scored_on_the_circle(home):
    (home / "turned.py").write_text(
        "import numpy as np, ssopt\n\n"
        "class Turned:\n"
        "    def __init__(self, model):\n"
        "        self.fit, self.angles = ssopt.WLS(model), model.state_types == 'va'\n\n"
        "    def step(self, z):\n"
        "        return self.fit.step(z).x + 2 * np.pi * self.angles\n"
    )
    study = spec({"method": "wls"}, {"method": "turned.py:Turned", "label": "turned"})
    study["scenarios"] = [{"name": "s", "case": "ieee14", "scada": True, "frames": 2}]
    scores = run_experiment(study).runs.groupby("estimator")["amse"].mean()
    assert len(scores) == 2
    assert scores.max() == pytest.approx(scores.min(), rel=1e-6)
