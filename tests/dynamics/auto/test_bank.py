import numpy as np
import pytest

from ssopt.dynamics.auto import bank as own
from ssopt.dynamics.auto.bank import Bank


def textbook_step(chance, means, covariances, pooled, seen, noise, gap):
    """One signal's interacting filters, with matrices and in double precision."""
    new = min(gap, 10) * (own._SWITCH + own._POOLING * pooled)
    switching = (np.eye(len(chance)) + new) / (1 + new.sum())
    out = []
    for j, (walk, trend) in enumerate(zip(own._WALK[:, 0], own._TREND[:, 0], strict=True)):
        before = chance @ switching[:, j]
        share = chance * switching[:, j] / before
        x = share @ means
        P = sum(p * (C + np.outer(m - x, m - x)) for p, m, C in zip(share, means, covariances))  # noqa: B905
        F = np.array([[1, gap], [0, 1]]) * [1, trend > 0]
        x, P = (
            F @ x,
            F @ P @ F.T + gap * (trend * np.outer([gap, 1], [gap, 1]) + np.diag([walk, 0])),
        )
        S, miss = P[0, 0] + noise, seen - x[0]
        likelihood = np.exp(-(miss**2) / (2 * S) * (j < len(chance) - 1)) / np.sqrt(S)
        out.append((before * likelihood, x + P[0] * miss / S, P - np.outer(P[0], P[0]) / S))
    chance, means, covariances = map(np.array, zip(*out, strict=True))
    return chance / chance.sum(), means, covariances


@pytest.mark.parametrize("seed", range(4))
def test_the_filters_are_the_textbook_ones(seed):
    rng, signals = np.random.default_rng(seed), 3
    truth = np.cumsum(np.cumsum(rng.standard_normal((30, signals)) * [0, 0.1, 0.5], 0), 0)
    bank, answer = Bank.at_first(np.ones(signals)), np.zeros(signals)
    theirs = [
        (bank.chance[:, 0], np.zeros((7, 2)), np.array([np.diag([1, tt]) for tt in bank.tt[:, 0]]))
    ] * signals
    for x in truth:
        gap, noise = rng.choice([1, 1, 0.5, 3]), rng.choice([1, 0.5, 4], signals)
        seen = x + np.sqrt(noise) * rng.standard_normal(signals)
        pooled = np.mean([chance for chance, _, _ in theirs], axis=0)
        theirs = [textbook_step(*theirs[k], pooled, seen[k], noise[k], gap) for k in range(signals)]

        bank = bank.predicted(float(gap))
        mean, worth = bank.prior(seen - answer, noise)
        moved = (seen - answer + worth * mean) / (1 + worth)
        bank, answer = bank.updated(seen - answer, noise, moved), answer + moved
        for k, (chance, means, covariances) in enumerate(theirs):
            np.testing.assert_allclose(bank.chance[:, k], chance, atol=2e-3)
            chance = np.r_[chance[:-1], max(chance[-1] - own._IDLE, 0)]
            chance /= chance.sum()
            assert answer[k] == pytest.approx(chance @ means[:, 0], abs=5e-3)
            variance = chance @ (covariances[:, 0, 0] + (means[:, 0] - answer[k]) ** 2)
            variance += chance @ (own._MISMATCH[:, 0] * covariances[:, 0, 0])
            if variance < noise[k] * (1 + (chance @ covariances[:, 0, 0]) / noise[k]) / 2:
                assert noise[k] / (1 + worth[k]) == pytest.approx(variance, rel=0.01)


@pytest.mark.parametrize("size", [10, 1e3, 1e6, 1e12])
def test_a_jump_of_any_size_is_followed_at_once_and_then_forgotten(size):
    bank, answer, one, worths = Bank.at_first(np.ones(1)), 0.0, np.ones(1), []
    for k in range(60):
        bank, seen = bank.predicted(1.0), one * size * (k >= 20) - answer
        mean, worth = bank.prior(seen, one)
        moved = (seen + worth * mean) / (1 + worth)
        bank, answer = bank.updated(seen, one, moved), answer + moved[0]
        assert abs(answer - size * (k >= 20)) < 0.5
        worths.append(worth[0])
    assert worths[20] < max(1 / size, 1e-9)
    assert min(worths[19], worths[-1]) > 3
