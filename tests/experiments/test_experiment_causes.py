"""Scoring what `diagnose`, or a user's rival to it, finds."""

from pathlib import Path

import numpy as np
import pytest
from studies import NET, SCADA, method, planned, rows, study

import ssopt

pytestmark = pytest.mark.usefixtures("folder")

METRICS = ["found", "listed", "false_findings", "recall", "false_alarms", "flows", "residual"]
WRONG = SCADA | {
    "outages": [{"bus": 6, "to_bus": 13, "start": 3}],
    "gross_errors": [{"meter": "vm 12", "frames": [1], "sigmas": 20}],
    "assumed": {
        "branch_errors": [
            {"bus": 2, "to_bus": 3, "times": {"x": 1.5}},
            {"bus": 5, "to_bus": 4, "open": True},
        ]
    },
}
RIVAL = """
from types import SimpleNamespace
import numpy as np, pandas as pd

class Guess:
    def __init__(self, model, findings):
        self.model, self.findings = model, pd.DataFrame(findings)

    def run(self, z):
        x = np.tile(self.model.flat_state(), (len(z), 1))
        return SimpleNamespace(x=x, findings=self.findings)
"""


def test_it_finds_all_and_spares_the_good_meters():
    cleaning = method("wls", bad_data=True, solver="direct")
    scenario = WRONG | {"zero_injection": True, "dropouts": 0.01}
    scored = rows(study(method("diagnose"), cleaning, scenario=scenario, metrics=METRICS))
    ours, theirs = scored["diagnose"], scored["wls"]
    assert [ours[name] for name in METRICS[:5]] == [1, 1, 0, 1, 0]
    assert np.isnan(theirs["found"]) and theirs["false_alarms"] > 0.03
    # Its flows and residuals are those of the network that it put right.
    assert (
        ours["flows"] < 0.006 < 0.03 < theirs["flows"] and ours["residual"] < 3 < theirs["residual"]
    )


def test_a_rival_is_scored_by_name_and_frame():
    Path("mine.py").write_text(RIVAL)
    findings = {
        "name": ["x 2-3", "p 4-5", "status 6-13", "vm 1"],
        "indistinguishable_from": ["", "q 4-5; status 4-5", "", ""],
        "start": [0, 0, 2, 4],
    }
    late = {"name": "found", "start": 3}
    spec = study(
        method("mine.py:Guess", "g", findings=findings),
        scenario=WRONG,
        metrics=[*METRICS[:3], late],
    )
    row = rows(spec)["g"]
    # True: x and 4-5 in five frames, 6-13 in two, the meter in one. False: 6-13 once, vm 1 once.
    assert [row[name] for name in (*METRICS[:3], "found_from_3")] == [7 / 13, 12 / 13, 2 / 5, 4 / 6]
    spec["estimators"][0]["options"]["findings"] = {"what": ["x 2-3"]}
    assert "DataFrame with the column name" in rows(spec)["g"]["failure"]


def test_another_case_s_shunt_is_a_cause_and_an_unknown_is_none():
    buses, branches = NET.buses, NET.branches
    buses.loc[9, "bs"], branches.loc[2, "x"] = 0.4, 0.3
    ssopt.write_case(NET.replace(buses=buses, branches=branches), "other")
    assumed = {
        "case": "other",
        "unknowns": {"branches": [[2, 3, "x"]], "shunts": [[3, "gs"]], "prior": {"gs": 0.01}},
    }
    spec = study(
        method("diagnose"), scenario=SCADA | {"assumed": assumed, "frames": 1}, metrics=METRICS[:3]
    )
    assert [rows(spec)["diagnose"][name] for name in METRICS[:3]] == [1, 1, 0]


def test_a_study_of_it_is_reported_and_verifies():
    spec = study(method("diagnose", limit=5), scenario=WRONG | {"frames": 4}, metrics=METRICS[:3])
    results = ssopt.run_experiment(spec | {"name": "causes"}, jobs=1, out="out")
    assert results.summary["found"].item() == 1 and ssopt.verify_experiment("out", jobs=1)


@pytest.mark.parametrize(
    ("options", "message"), [({"window": 2}, "option of diagnose"), ({"limit": 0}, "limit")]
)
def test_its_options_are_checked_at_the_start(options, message):
    with pytest.raises(ssopt.InputError, match=message):
        planned(study(method("diagnose", **options)))
