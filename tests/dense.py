"""State estimation from the textbook, in dense matrices. It imports nothing from ssopt."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.linalg import block_diag, null_space, sqrtm
from scipy.optimize import linprog, minimize_scalar, nnls

# From, to, r, x, b, ratio, shift in degrees. Bus 0 is the reference and bus 3 injects nothing.
BRANCHES = [
    (0, 1, 0.02, 0.10, 0.03, 1.0, 0.0),
    (0, 2, 0.03, 0.15, 0.02, 1.0, 0.0),
    (1, 2, 0.01, 0.08, 0.00, 0.98, 2.0),
    (2, 3, 0.02, 0.12, 0.02, 1.0, 0.0),
    (3, 4, 0.04, 0.10, 0.01, 1.0, 0.0),
    (1, 4, 0.02, 0.20, 0.02, 1.0, 0.0),
]
F, T, R, X, B, RATIO, SHIFT = map(np.array, zip(*BRANCHES, strict=True))
BUSES, IDLE = 5, 3
LINE, LATE = 3, 2  # the branch whose reactance, and the bus whose clock, may be unknown
INCIDENCE = np.eye(BUSES)[F] - np.eye(BUSES)[T]


def currents(V, X=X):
    """Into each branch at its from end, and into the network at each bus."""
    tap = RATIO * np.exp(1j * np.radians(SHIFT))
    series = (V[F] / tap - V[T]) / (R + 1j * X)
    near, far = (series + 0.5j * B * V[F] / tap) / tap.conj(), 0.5j * B * V[T] - series
    return near, near @ np.eye(BUSES)[F] + far @ np.eye(BUSES)[T]


def equations(kind, x, reactance=X[LINE], clock=0.0, conductance=0.0):
    """What all meters read in state x, and what the idle bus injects, beside its shunt."""
    own = np.where(np.arange(len(X)) == LINE, reactance, X)
    shunts = conductance * (np.arange(BUSES) == IDLE)
    if kind == "dc":
        flows = (INCIDENCE @ np.r_[0, x] - np.radians(SHIFT)) / (own * RATIO)
        injected = flows @ INCIDENCE + shunts
        return np.r_[flows, -flows, injected], injected[[IDLE]]
    V = x[4:] * np.exp(1j * np.r_[0, x[:4]]) if kind == "ac" else x[:BUSES] + 1j * x[BUSES:]
    flows, injected = currents(V, own)
    injected = injected + shunts * V
    if kind == "ac":
        S = np.r_[V[F] * flows.conj(), V * injected.conj()]
        return np.r_[abs(V), S.real, S.imag], np.r_[S[6 + IDLE].real, S[6 + IDLE].imag]
    U = np.r_[V, V, flows] * np.exp(1j * clock * (np.r_[0:BUSES, 0:BUSES, F] == LATE))
    parts = (abs(U), np.angle(U)) if kind == "polar" else (U.real, U.imag)
    return np.concatenate(parts), np.r_[injected[IDLE].real, injected[IDLE].imag]


def polar_residual(z, fitted, sigma):
    """Along and across each measured phasor, in sigmas."""
    (size, angle), (m, a), (sigma_m, sigma_a) = (np.split(v, 2) for v in (z, fitted, sigma))
    miss = size - m * np.exp(1j * (a - angle))
    return np.r_[miss.real / sigma_m, miss.imag / (sigma_a * np.hypot(size, sigma_m))]


def jacobian(function, x):
    if not len(function(x)):
        return np.zeros((0, len(x)))
    return np.array([function(x + h) - function(x - h) for h in 1e-5 * np.eye(len(x))]).T / 2e-5


WEIGHTS = {
    "quadratic": lambda u: np.ones_like(u),
    "absolute": lambda u: np.full_like(u, 2 / np.pi),
    "huber": lambda u: 3 / np.maximum(u, 3),
    "logcosh": lambda u: np.tanh(u + 1e-12) / (u + 1e-12),
    "hampel": lambda u: 3 / np.maximum(u, 3) * np.clip(5 - u, 0, 1),
}


def least_squares(A, b, C, d, G, g):
    """The x nearest to A x = b with C x = d and G x <= g (Lawson and Hanson, chapter 23)."""
    N, x = null_space(C, 1e-8), np.linalg.pinv(C, 1e-8) @ d
    Q, U = np.linalg.qr(A @ N)
    whiten = N @ np.linalg.inv(U)
    x = x + whiten @ (Q.T @ (b - A @ x))
    if (G @ x <= g).all():
        return x
    E = np.c_[G @ whiten, g - G @ x]
    E = -(E / np.linalg.norm(E[:, :-1], axis=1)[:, None]).T
    miss = E @ nnls(E, np.eye(len(E))[-1])[0] - np.eye(len(E))[-1]
    return x - whiten @ miss[:-1] / miss[-1]


def least_absolute(A, b, C, d, G, g):
    N, x = null_space(C, 1e-8), np.linalg.pinv(C, 1e-8) @ d
    Q, U = np.linalg.qr(A @ N)
    (m, n), whiten = Q.shape, N @ np.linalg.inv(U)
    limits = np.c_[G @ whiten, np.zeros((len(G), 2 * m))], g - G @ x
    rows, bounds = (
        np.c_[Q.round(9), np.eye(m), -np.eye(m)],
        [(None, None)] * n + [(0, None)] * 2 * m,
    )
    found = linprog(
        np.r_[np.zeros(n), np.ones(2 * m)], *limits, rows, b - A @ x, bounds, "highs-ipm"
    )
    return x + whiten @ found.x[:n]


def covariance(A, held):
    N = null_space(held, 1e-8)
    root = N @ np.linalg.pinv(A @ N)
    return root @ root.T


@dataclass
class Answer:
    states: np.ndarray
    covariance: np.ndarray
    cost: float
    normalised: np.ndarray
    degrees: int
    weights: np.ndarray
    critical_but_for_bounds: np.ndarray
    cleaned: list = field(default_factory=list)

    @property
    def x(self):
        return self.states[-1]


@dataclass
class Frame:
    """`residual(z, x)` is in sigmas. The state came by `move`, with the variance Q on each.

    A forecast gives the `precision` of that step in place of Q, and that of its `prior`.
    """

    z: np.ndarray
    sigma: np.ndarray
    residual: object
    move: object
    Q: float
    answer: Answer | None = None
    precision: np.ndarray | None = None
    prior: np.ndarray | None = None

    def whitener(self, moving):
        if self.precision is None:
            return np.eye(moving.sum()) / self.Q**0.5
        return np.linalg.cholesky(self.precision).T


@dataclass
class Estimator:
    """`equalities(x)` must be zero, and G x <= g.

    `arrival` is None for a static window. The sparse one needs its `spread`. The `constant` states
    have no noise, and `priors` has the inverse deviation of each extra unknown about its start.
    """

    equalities: object
    G: np.ndarray
    g: np.ndarray
    start: np.ndarray
    loss: str
    window: int
    arrival: str | None
    bad_data: str | None
    correlation: np.ndarray
    constant: np.ndarray
    priors: np.ndarray
    sigma: np.ndarray
    spread: float = np.nan
    P0: float = 100.0
    past: list = field(default_factory=list)

    def rows(self, frame, z, x):
        """Whitened among the readings that are there, and that whitener."""
        r, A = frame.residual(z, x), -jacobian(lambda v: frame.residual(z, v), x)
        present, W = ~np.isnan(r), np.eye(len(r))
        both = np.ix_(present, present)
        if np.count_nonzero(self.correlation) > len(r):
            W[both] = np.linalg.inv(sqrtm(self.correlation[both]))
        return W @ np.nan_to_num(A), W @ np.nan_to_num(r), present, W

    def prior(self, count):
        """Rows W and a mean for the state after, or (if sparse) of, the first `count` frames."""
        n, moving = len(self.start), ~self.constant
        first = np.r_[np.full(n - len(self.priors), 1 / self.P0), self.priors**2]
        if count and self.arrival == "sparse" and (first_in := self.past[count]).prior is not None:
            return (
                np.linalg.cholesky(first_in.prior).T,
                first_in.move(self.past[count - 1].answer.x),
                0,
            )
        W, mean, worth, H, kept = np.diag(first**0.5), self.start, 0, 0, np.zeros((0, n))
        for k, frame in enumerate(self.past[:count]):
            x, weights, later = frame.answer.x, frame.answer.weights, self.past[k + 1]
            (A, _, present, _), C = self.rows(frame, frame.z, x), jacobian(self.equalities, x)
            if self.arrival == "exact":
                P, F = covariance(np.r_[W, weights[:, None] ** 0.5 * A], C), jacobian(later.move, x)
                noise = np.eye(n)[:, moving] @ np.linalg.inv(later.whitener(moving))
                P = F @ P @ F.T + noise @ noise.T
                W, mean = np.linalg.inv(np.linalg.cholesky(P)), later.move(x)
                continue
            if k:
                a = np.diag(jacobian(frame.move, self.past[k - 1].answer.x)) ** 2
                size = (H**2).sum(axis=1)
                growth = np.maximum(H**2 @ a / np.where(size > 0, size, 1), 1)
                faded = worth / (growth + worth * frame.Q / self.spread)
                # What fades is kept for the constant states, with the others left free.
                B = (worth - faded)[:, None] ** 0.5 * H
                N = null_space(C[:, moving], 1e-8)
                along = -np.linalg.pinv(C[:, moving], 1e-8) @ C[:, ~moving]
                lost, free = B[:, ~moving] + B[:, moving] @ along, B[:, moving] @ N
                kept = np.r_[kept, (lost - free @ np.linalg.pinv(free) @ lost) @ np.eye(n)[~moving]]
                worth, first = faded, first / (np.maximum(a, 1) + first * frame.Q * moving)
            A, weights = A * (ratio := frame.sigma / self.sigma)[:, None], weights / ratio**2
            worth, H, mean = worth + weights, np.where(present[:, None], A, H), x
            W = np.r_[worth[:, None] ** 0.5 * H, np.diag(first**0.5), kept]
        return W, mean, int(self.arrival == "sparse" and count > 0)

    def fit(self, Z):
        n, gone, frames = len(self.start), len(self.past) - len(Z), self.past[-len(Z) :]
        W, mean, lead = np.eye(n)[n - len(self.priors) :] * self.priors[:, None], self.start, 0
        if self.arrival:
            W, mean, lead = self.prior(gone)
        states = lead + len(Z) if self.arrival else 1

        def gaps(x, which, noisy=True):
            """Each state less its prediction: in sigmas, or where there is no noise."""
            x, linked = x.reshape(states, n), self.past[len(self.past) - states + 1 :]
            each = [
                (f.whitener(which) if noisy else np.eye(which.sum())) @ (b - f.move(a))[which]
                for a, b, f in zip(x, x[1:], linked, strict=False)
            ]
            return np.concatenate([np.zeros(0), *each])

        def past(x):
            return np.r_[W @ (x[:n] - mean), gaps(x, ~self.constant)]

        def held(x):
            return np.r_[*map(self.equalities, x.reshape(states, n)), gaps(x, self.constant, False)]

        def absolute_cost(x, step, length):
            v = x + length * step
            misses = [f.residual(z, v) for f, z in zip(frames, Z, strict=True)]
            return np.nansum(np.abs(misses)) + abs(past(v)).sum()

        own = np.eye(states)[lead:] if self.arrival else np.ones((len(Z), 1))
        G, g = np.kron(np.eye(states)[lead:], self.G), np.tile(self.g, states - lead)
        x = np.tile(self.past[-2].answer.x if gone + len(Z) > 1 else self.guess, states)
        for loss in {"hampel": ["huber", "hampel"]}.get(self.loss, [self.loss]):
            for iteration in range(200):
                at = own @ x.reshape(states, n)
                parts = list(map(self.rows, frames, Z, at))
                A = np.vstack([np.kron(where, p[0]) for where, p in zip(own, parts, strict=True)])
                r, present = (np.concatenate([p[k] for p in parts]) for k in (1, 2))
                C, dynamics, step = jacobian(held, x), jacobian(past, x), np.zeros(x.size)
                for _ in range(1 if loss in ("quadratic", "absolute") else 30):
                    w = WEIGHTS[loss](abs(r - A @ step)) * present
                    root = present if loss == "absolute" else w**0.5
                    M, b = np.r_[root[:, None] * A, dynamics], np.r_[root * r, -past(x)]
                    solve = least_absolute if loss == "absolute" else least_squares
                    step = solve(M, b, C, -held(x), G, g - G @ x)
                if loss == "absolute" and iteration > 10:  # the optimum lies between two corners
                    along = partial(absolute_cost, x, step)
                    step *= minimize_scalar(along, bounds=(0, 1), options={"xatol": 1e-9}).x
                x = x + step
                if abs(step).max() < 1e-9:
                    break
        # A gross error moves the rows along its own column of the whitener.
        U = block_diag(*(p[3] for p in parts))
        reach = np.linalg.norm(U, axis=0)
        along, B = (U / reach).T @ r, (U / reach).T @ A
        bound, plain = np.r_[C, G[g - G @ x < 1e-8]], np.r_[A, dynamics]
        omega, free = (present - np.diag(B @ covariance(plain, rows) @ B.T) for rows in (bound, C))
        # A state takes up as many degrees as it has directions, but only once in a horizon.
        directions = null_space(C, 1e-8).shape[1]
        degrees = present.sum() + directions - null_space(bound, 1e-8).shape[1]
        if not self.arrival or not gone:
            degrees += np.count_nonzero(self.priors)
            degrees -= null_space(jacobian(self.equalities, x[-n:]), 1e-8).shape[1]
        M = np.r_[np.maximum(w, 1e-6 * present)[:, None] ** 0.5 * A, dynamics]
        return Answer(
            x.reshape(states, n)[lead:],
            covariance(M, C)[-n:, -n:],
            abs(b).sum() if self.loss == "absolute" else b @ b / 2,
            abs(along) / np.sqrt(np.where(omega > 1e-8, omega, np.nan)),
            int(degrees),
            (w if self.loss != "absolute" else present)[-len(Z[0]) :],
            free < 1e-8,
        ), along / reach / np.where(omega > 1e-8, omega, np.inf)

    def step(self, frame, guess):
        self.guess = guess
        self.past.append(frame)
        frames, cleaned, m = self.past[-self.window :], {}, len(frame.z)
        Z, sigma = np.array([f.z for f in frames]), np.concatenate([f.sigma for f in frames])
        answer, errors = self.fit(Z)
        while self.bad_data and np.nanmax(answer.normalised) > 3:
            i = int(np.nanargmax(answer.normalised))
            cleaned.setdefault(i, answer.normalised[i])
            correct = self.bad_data == "correct" or answer.critical_but_for_bounds[i]
            Z.flat[i] = Z.flat[i] - sigma[i] * errors[i] if correct else np.nan
            answer, errors = self.fit(Z)
        answer.degrees -= sum(not np.isnan(Z.flat[i]) for i in cleaned)
        answer.cleaned = sorted(i - Z[:-1].size for i in cleaned if i >= Z[:-1].size)
        answer.normalised[list(cleaned)] = list(cleaned.values())
        answer.normalised, frame.answer = answer.normalised[-m:], answer
        return answer
