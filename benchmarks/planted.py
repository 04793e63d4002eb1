"""Random errors of a meter, a parameter or a status, and the readings that go with them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from grids import network

import ssopt

KINDS = ("meter", "parameter", "status")
SIGMAS, FACTORS, TAPS = (10, 50), (1.3, 3.0), (0.02, 0.08)


@dataclass(frozen=True)
class Error:
    """`field` of row `row` is off by `size`. A status is wrong in the case, or else in the grid."""

    kind: str
    name: str
    row: int
    field: str = ""
    size: float = 0.0


class Grid:
    """A case with full SCADA, or with PMUs that survive the loss of any one."""

    def __init__(self, case: str, pmus: bool = False) -> None:
        self.net = net = self.network(case)
        if pmus:
            buses = ssopt.place_pmus(net, redundant=True)
            self.model = ssopt.PMUModel(net, ssopt.pmu_meters(net, buses))
        else:
            self.model = ssopt.ACModel(net, ssopt.scada_meters(net))
        self.exact = cache(self.exact)

    def network(self, case: str) -> ssopt.Network:
        return network(case)

    def exact(self, opened: tuple[int, ...]) -> np.ndarray | None:
        """The readings without noise, if the grid has a power flow without these branches."""
        try:
            model = self.model.with_network(self.net.switched(opened))
            return ssopt.simulate(model, noise="none", loads=1.0 + 1e-12).z[0]
        except ssopt.SolverError:
            return None

    def draw(self, kind: str, rng: np.random.Generator) -> Error:
        net, sign = self.net, rng.choice([-1, 1])
        if kind == "meter":
            row = int(rng.integers(self.model.n_meters))
            return Error(kind, self.model.meter_label(row), row, size=sign * rng.uniform(*SIGMAS))
        if kind == "status":
            row = int(rng.integers(len(net.branches)))
            return Error(kind, f"status {self._branch(row)}", row, rng.choice(["case", "grid"]))
        columns = dict(net.branches[["r", "x", "b", "ratio"]]) | {"bs": net.buses["bs"]}
        rows = {name: own.index[own != (name == "ratio")] for name, own in columns.items()}
        field = str(rng.choice([name for name in rows if len(rows[name])]))
        row = int(rng.choice(rows[field]))
        size = np.exp(sign * rng.uniform(*np.log(FACTORS)))
        size = 1 + sign * rng.uniform(*TAPS) if field == "ratio" else size
        return Error(
            kind, f"{field} {row if field == 'bs' else self._branch(row)}", row, field, size
        )

    def _branch(self, row: int) -> str:
        ends = self.net.branches[["from_bus", "to_bus"]].to_numpy()
        twins = np.flatnonzero((np.sort(ends) == np.sort(ends[row])).all(axis=1)).tolist()
        return "{}-{}".format(*ends[row]) + f"/{twins.index(row) + 1}" * (len(twins) > 1)

    def frame(
        self, errors: list[Error], noise: np.ndarray
    ) -> tuple[ssopt.Model, np.ndarray] | None:
        """The wrong model and its readings; None if a status splits the grid, or collapses it."""
        statuses = [error for error in errors if error.kind == "status"]
        if len(self.net.switched([error.row for error in statuses]).references) > 1:
            return None
        exact = self.exact(tuple(error.row for error in statuses if error.field == "grid"))
        if exact is None:
            return None
        noise, buses, branches = noise.copy(), self.net.buses, self.net.branches
        for error in errors:
            table = buses if error.field == "bs" else branches
            if error.kind == "meter":
                noise[error.row] += error.size
            elif error.kind == "parameter":
                table.loc[error.row, error.field] *= error.size
            elif error.field == "case":
                table.loc[error.row, "in_service"] = False
        wrong = self.net.replace(buses=buses, branches=branches, keep_open=True)
        return self.model.with_network(wrong), exact + noise * self.model.sigma

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(self.model.n_meters)

    def failing(self, kinds: Sequence[str], rng: np.random.Generator) -> tuple[list[Error], tuple]:
        """Errors of these kinds, and their frame. Its noise passes the chi-square test alone.

        So each error fails the test by its own effect, and none by the chance that any frame has.
        """
        while not self._passes([], noise := self.noise(rng)):
            pass
        errors: list[Error] = []
        while len(errors) < len(kinds):
            error = self.draw(kinds[len(errors)], rng)
            # An open branch's parameter cannot show.
            apart = all(error.name.split()[1] != other.name.split()[1] for other in errors)
            if apart and not self._passes([error], noise):
                errors.append(error)
        return errors, self.frame(errors, noise)

    def _passes(self, errors: list[Error], noise: np.ndarray) -> bool:
        if (found := self.frame(errors, noise)) is None:
            return True
        try:
            return ssopt.WLS(found[0], solver="direct").step(found[1]).chi_square(0.99).passed
        except ssopt.SolverError:
            return False


class Pypower(Grid):
    """PYPOWER's own case, and full SCADA from its power flow and its branch flows."""

    def network(self, case: str) -> ssopt.Network:
        from pypower import api

        self._case = getattr(api, case)
        return ssopt.load_case(self._case())

    def exact(self, opened: tuple[int, ...]) -> np.ndarray | None:
        from pypower import api

        case = self._case()
        case["branch"][list(opened), 10] = 0
        solved, converged = api.runpf(case, api.ppoption(VERBOSE=0, OUT_ALL=0))
        bus, gen, branch = (solved[name] for name in ("bus", "gen", "branch"))
        made = (bus[:, [0]] == gen[:, 0]) @ gen[:, 1:3]
        powers = np.r_[(made - bus[:, 2:4]).T.ravel(), branch[:, 13:15].T.ravel()]
        return np.r_[bus[:, 7], powers / solved["baseMVA"]] if converged else None
