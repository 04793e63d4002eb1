"""Finding the case among the variables of a .m or .mat file."""

from pathlib import Path

from ssopt.errors import InputError, listing, notice
from ssopt.grid.network import Network
from ssopt.io.networks.matpower.convert import to_network
from ssopt.io.networks.matpower.evaluator import Evaluator
from ssopt.io.networks.matpower.matfile import read_variables
from ssopt.io.networks.matpower.values import MAX_BYTES
from ssopt.io.tables import text

_VERSION_1 = ("baseMVA", "bus", "gen", "branch")  # the results of its function, in order


def read_script(path: Path) -> Network:
    data, assumed = text.to_utf8(text.read_bytes(path, MAX_BYTES), path)
    script = Evaluator(data.decode(), str(path))
    variables, outputs = script.variables, script.outputs
    if unset := [name for name in outputs[:4] if name not in variables]:
        raise InputError(f"{path}: its function returns {listing(unset)}, but never sets it.")
    holder = outputs[0] if outputs else _holder(variables, path)
    places: dict[str, tuple[str, ...]]
    if holder and isinstance(variables[holder], dict):
        case = variables[holder]
        places = {field: (holder, field) for field in case}
    else:
        names = dict(zip(_VERSION_1, outputs or _VERSION_1, strict=False))
        case = {field: variables[name] for field, name in names.items() if name in variables}
        places = {field: (name,) for field, name in names.items()}
    net = to_network(case, path.stem, str(path), lambda field: script.row_lines(places[field]))
    if assumed and not "".join(net.buses["name"]).isascii():
        notice(f"{path} is not UTF-8, so its bus names were read as Windows-1252.")
    return net


def read_mat(path: Path) -> Network:
    variables = read_variables(text.read_bytes(path, MAX_BYTES), str(path))
    holder = _holder(variables, path)
    return to_network(variables[holder] if holder else variables, path.stem, str(path))


def _holder(variables: dict[str, object], path: Path) -> str | None:
    """The struct that is the case; None if the tables are variables of their own."""
    cases = [name for name, v in variables.items() if isinstance(v, dict) and "bus" in v]
    if isinstance(variables.get("mpc"), dict):
        return "mpc"
    if "bus" in variables or not cases:
        return None
    if len(cases) > 1:
        raise InputError(f"{path} holds several cases: {listing(cases)}. Call one of them mpc.")
    return cases[0]
