"""The multipliers against dense algebra on whole networks, and spans against brute force."""

import numpy as np
import pytest
from dense import jacobian
from grids import awkward, grid_model
from scipy.linalg import null_space

import ssopt
from ssopt.causes import spans
from ssopt.causes.candidates import Cause
from ssopt.causes.choice import Finding
from ssopt.causes.evidence import Evidence
from ssopt.causes.explanation import Explanation, Linearised
from ssopt.causes.multipliers import Multipliers
from ssopt.causes.screening import Screen
from ssopt.causes.table import _joined


def nudged(model, field, row, step):
    net = model.net
    buses, branches = net.buses, net.branches
    if field in ("gs", "bs"):
        buses.loc[net.bus_numbers[row], field] += step
    else:
        branches.loc[row, field] += step
    return model.with_network(net.replace(buses=buses, branches=branches))


@pytest.mark.parametrize("kind", ["ac", "pmu", "dc"])
@pytest.mark.parametrize("awkwardness", ["none", "equalities", "correlation", "differences"])
def test_gains_are_those_of_a_dense_fit_with_one_more_column(kind, awkwardness):
    net = awkward().replace(keep_open=True)
    model = grid_model(kind, net, zero_injection=awkwardness in ("equalities", "differences"))
    R = np.diag(model.sigma**2)
    if awkwardness == "correlation":
        R[:6, :6] = (0.5 + 0.5 * np.eye(6)) * np.outer(model.sigma[:6], model.sigma[:6])
        model = model.with_covariance(R)
    if awkwardness == "differences":
        model = model.subset(slice(None))
    z = ssopt.simulate(model, seed=2).z
    z[0, 3] = np.nan
    x, read = ssopt.WLS(model, solver="direct").step(z[0]).x, ~np.isnan(z[0])
    whiten = np.linalg.inv(np.linalg.cholesky(R[np.ix_(read, read)]))

    def both(model, x):
        C, d = model.equalities(x) or (np.zeros((0, len(x))), np.zeros(0))
        return np.r_[whiten @ model.measure(x)[read], C @ x - d]

    def least(columns):
        A, C = np.split(columns, [read.sum()])
        A, r = A @ null_space(C, 1e-12), whiten @ model.residual(z[0], x)[read]
        return np.sum((r - A @ np.linalg.lstsq(A, r, rcond=1e-9)[0]) ** 2)

    J = jacobian(lambda x: both(model, x), x)
    explanation = Explanation(Evidence(model, z, 0.99), (), range(1), [x], np.zeros(0))
    candidates = explanation.evidence.candidates
    rough, ratios = Multipliers(explanation, Linearised(explanation)).v[0], []
    for k in np.random.default_rng(0).choice(np.flatnonzero(rough), 14, replace=False).tolist():
        if k < model.n_meters:
            column = np.pad(
                whiten @ (np.arange(model.n_meters) == k)[read], (0, len(J) - read.sum())
            )
        else:
            field, row = (
                candidates.grid.fields[k - model.n_meters],
                candidates.rows[k - model.n_meters],
            )
            if field not in ("gs", "bs") and not net.closed[row]:
                continue
            up, down = (both(nudged(model, field, row, h), x) for h in (1e-6, -1e-6))
            column = (up - down) / 2e-6
        screen = Screen(explanation, Cause(k, 0, 1))
        lead = next(lead for lead in screen.leads if lead.cause.candidate == k)
        assert screen.cost == pytest.approx(least(J))
        assert lead.gain == pytest.approx(least(J) - least(np.c_[J, column]), rel=1e-3, abs=1e-4)
        ratios.append(rough[k] * lead.std**2)
    assert len(ratios) > 8 and min(ratios) > 0.4 and max(ratios) < 2


@pytest.mark.parametrize("frames", [1, 2, 3, 12])
def test_the_likeliest_span_is_the_best_of_all_when_it_is_clear(frames):
    rng = np.random.default_rng(frames)
    every = [(a, b) for a in range(frames) for b in range(a + 1, frames + 1)]
    gains = 1000 * rng.standard_normal((frames, 50))
    best = [max(every, key=lambda span: own[slice(*span)].sum()) for own in gains.T]
    assert list(zip(*spans.likeliest(gains), strict=True)) == best
    # The threshold is safe only if the spans share no more than one candidate's chance.
    assert 0.5 <= sum(spans.share(a, b, frames) for a, b in every) <= 1


def test_a_candidate_has_one_row_for_each_unbroken_run():
    def finding(fall, *cause):
        return Finding(Cause(*cause), fall, fall)

    found = [finding(10, 7, 6, 9), finding(80, 7, 0, 6, ((1, 3),)), finding(5, 8, 9, 10)]
    assert _joined(found) == [finding(20, 7, 0, 1), finding(70, 7, 3, 9), finding(5, 8, 9, 10)]
