"""State estimation from the textbook, in dense matrices. It imports nothing from ssopt."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.optimize import linprog, nnls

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
INCIDENCE = np.eye(BUSES)[F] - np.eye(BUSES)[T]


def currents(V):
    """Into each branch at its from end, and into the network at each bus."""
    tap = RATIO * np.exp(1j * np.radians(SHIFT))
    series = (V[F] / tap - V[T]) / (R + 1j * X)
    near, far = (series + 0.5j * B * V[F] / tap) / tap.conj(), 0.5j * B * V[T] - series
    return near, near @ np.eye(BUSES)[F] + far @ np.eye(BUSES)[T]


def equations(kind, x):
    """What all meters read in state x, and what the idle bus injects."""
    if kind == "dc":
        flows = (INCIDENCE @ np.r_[0, x] - np.radians(SHIFT)) / (X * RATIO)
        return np.r_[flows, -flows, flows @ INCIDENCE], (flows @ INCIDENCE)[[IDLE]]
    V = x[4:] * np.exp(1j * np.r_[0, x[:4]]) if kind == "ac" else x[:BUSES] + 1j * x[BUSES:]
    flows, injected = currents(V)
    if kind == "ac":
        S = np.r_[V[F] * flows.conj(), V * injected.conj()]
        return np.r_[abs(V), S.real, S.imag], np.r_[S[6 + IDLE].real, S[6 + IDLE].imag]
    U = np.r_[V, V, flows]
    parts = (abs(U), np.angle(U)) if kind == "polar" else (U.real, U.imag)
    return np.concatenate(parts), np.r_[injected[IDLE].real, injected[IDLE].imag]


def polar_residual(z, fitted, sigma):
    """Along and across each measured phasor, in sigmas."""
    (size, angle), (m, a), (sigma_m, sigma_a) = (np.split(v, 2) for v in (z, fitted, sigma))
    miss = size - m * np.exp(1j * (a - angle))
    return np.r_[miss.real / sigma_m, miss.imag / (sigma_a * np.hypot(size, sigma_m))]


def jacobian(function, x):
    return np.array([function(x + h) - function(x - h) for h in 1e-5 * np.eye(len(x))]).T / 2e-5


WEIGHTS = {
    "quadratic": lambda u: np.ones_like(u),
    "absolute": lambda u: np.full_like(u, 2 / np.pi),
    "huber": lambda u: 3 / np.maximum(u, 3),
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
    (m, n), pad = A.shape, lambda M: np.c_[M, np.zeros((len(M), 2 * len(A)))]
    rows = np.r_[np.c_[A, np.eye(m), -np.eye(m)], pad(C)]
    bounds = [(None, None)] * n + [(0, None)] * 2 * m
    return linprog(np.r_[np.zeros(n), np.ones(2 * m)], pad(G), g, rows, np.r_[b, d], bounds).x[:n]


def covariance(A, held):
    N = null_space(held, 1e-8)
    root = N @ np.linalg.pinv(A @ N)
    return root @ root.T


@dataclass
class Answer:
    x: np.ndarray
    std: np.ndarray
    cost: float
    normalised: np.ndarray
    degrees: int
    weights: np.ndarray
    critical_but_for_bounds: np.ndarray
    cleaned: list = field(default_factory=list)


@dataclass
class Estimator:
    """`residual(z, x)` is in sigmas, `equalities(x)` must be zero, and G x <= g.

    `arrival` is None for a static window. The sparse one needs its `fading`.
    """

    residual: object
    equalities: object
    G: np.ndarray
    g: np.ndarray
    start: np.ndarray
    loss: str
    window: int
    arrival: str | None
    Q: float
    bad_data: str | None
    fading: float = np.nan
    P0: float = 100.0
    past: list = field(default_factory=list)  # of each frame: z, time, answer

    def rows(self, z, x):
        r = self.residual(z, x)
        A = -jacobian(lambda v: self.residual(z, v), x)
        return np.nan_to_num(A), np.nan_to_num(r), ~np.isnan(r)

    def prior(self, count):
        """Rows W and a mean for the state after, or (if sparse) of, the first `count` frames."""
        n = len(self.start)
        P, mean, worth, H, first = self.P0 * np.eye(n), self.start, 0, 0, self.P0
        for k, (z, time, answer) in enumerate(self.past[:count]):
            (A, _, present), mean = self.rows(z, answer.x), answer.x
            W = np.r_[np.linalg.cholesky(np.linalg.inv(P)).T, answer.weights[:, None] ** 0.5 * A]
            P = covariance(W, jacobian(self.equalities, mean))
            P = P + self.Q * (self.past[k + 1][1] - time) * np.eye(n)
            since = time - self.past[max(k - 1, 0)][1]
            worth = worth / (1 + worth * self.fading * since) + answer.weights
            H, first = np.where(present[:, None], A, H), first + self.Q * since
        if self.arrival == "sparse" and count:
            return np.r_[worth[:, None] ** 0.5 * H, np.eye(n) / first**0.5], mean, 1
        return np.linalg.cholesky(np.linalg.inv(P)).T, mean, 0

    def fit(self, Z):
        n, gone, lead, states = len(self.start), len(self.past) - len(Z), 0, 1
        dynamics, target = np.zeros((0, n)), np.zeros(0)
        if self.arrival:
            W, mean, lead = self.prior(gone)
            states, times = lead + len(Z), [frame[1] for frame in self.past[gone - lead :]]
            links = np.diff(np.eye(states), axis=0) / np.sqrt(self.Q * np.diff(times))[:, None]
            dynamics = np.r_[np.kron(np.eye(1, states), W), np.kron(links, np.eye(n))]
            target = np.r_[W @ mean, np.zeros(n * len(links))]
        own = np.eye(states)[lead:] if self.arrival else np.ones((len(Z), 1))
        G, g = np.kron(np.eye(states)[lead:], self.G), np.tile(self.g, states - lead)
        x = np.tile(self.start, (states, 1))
        for loss in {"hampel": ["huber", "hampel"]}.get(self.loss, [self.loss]):
            for _ in range(200):
                parts = [self.rows(z, at @ x) for z, at in zip(Z, own, strict=True)]
                A = np.vstack([np.kron(at, p[0]) for at, p in zip(own, parts, strict=True)])
                r, present = (np.concatenate([p[k] for p in parts]) for k in (1, 2))
                C = block_diag(*[jacobian(self.equalities, state) for state in x])
                limits = C, -np.concatenate(list(map(self.equalities, x))), G, g - G @ x.ravel()
                step = np.zeros(x.size)
                for _ in range(1 if loss in ("quadratic", "absolute") else 30):
                    w = WEIGHTS[loss](abs(r - A @ step)) * present
                    M = np.r_[w[:, None] ** 0.5 * A, dynamics]
                    b = np.r_[w**0.5 * r, target - dynamics @ x.ravel()]
                    step = (least_absolute if loss == "absolute" else least_squares)(M, b, *limits)
                x = x + step.reshape(x.shape)
                if abs(step).max() < 1e-9:
                    break
        held, plain = np.r_[C, G[g - G @ x.ravel() < 1e-8]], np.r_[A, dynamics]
        omega, free = (present - np.diag(A @ covariance(plain, rows) @ A.T) for rows in (held, C))
        # A state takes up as many degrees as it has directions, but only once in a horizon.
        directions = null_space(C, 1e-8).shape[1]
        degrees = present.sum() + directions - null_space(held, 1e-8).shape[1]
        degrees -= directions // states * (not self.arrival or not gone)
        M = np.r_[np.maximum(w, 1e-6 * present)[:, None] ** 0.5 * A, dynamics]
        return Answer(
            x[-1],
            np.sqrt(np.diag(covariance(M, C)))[-n:],
            abs(r).sum() if self.loss == "absolute" else b @ b / 2,
            abs(r) / np.sqrt(np.where(omega > 1e-8, omega, np.nan)),
            int(degrees),
            (w if self.loss != "absolute" else present)[-len(Z[0]) :],
            free < 1e-8,
        ), r / np.where(omega > 1e-8, omega, np.inf)

    def step(self, z, time, sigma):
        self.past.append([z, time, None])
        Z, cleaned = np.array([frame[0] for frame in self.past[-self.window :]]), {}
        answer, errors = self.fit(Z)
        while self.bad_data and np.nanmax(answer.normalised) > 3:
            i = int(np.nanargmax(answer.normalised))
            cleaned.setdefault(i, answer.normalised[i])
            correct = self.bad_data == "correct" or answer.critical_but_for_bounds[i]
            Z.flat[i] = Z.flat[i] - sigma[i % len(z)] * errors[i] if correct else np.nan
            answer, errors = self.fit(Z)
        answer.degrees -= sum(not np.isnan(Z.flat[i]) for i in cleaned)
        answer.cleaned = sorted(i - Z[:-1].size for i in cleaned if i >= Z[:-1].size)
        answer.normalised[list(cleaned)] = list(cleaned.values())
        answer.normalised = answer.normalised[-len(z) :]
        self.past[-1][2] = answer
        return answer
