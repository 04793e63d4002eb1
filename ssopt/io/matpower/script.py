"""The tables that a plain case file defines."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ssopt.errors import InputError


def read_script(path: Path) -> dict[str, Any]:
    text = re.sub(r"%.*", "", path.read_text(errors="replace"))
    case: dict[str, Any] = {}
    pattern = r"mpc\.(\w+) = (\[[^\]]*\]|\{[^}]*\}|[^;]*);"
    if re.sub(pattern + r"|function.*", "", text).strip():
        raise InputError(f"{path} has statements besides its tables.")
    for name, body in re.findall(pattern, text):
        if body[0] == "[":
            case[name] = np.loadtxt(body[1:-1].replace(";", " ").splitlines(), ndmin=2)
        elif body[0] == "{":
            case[name] = re.findall("'(.*)'", body)
        elif name == "baseMVA":
            case[name] = float(body)
    return case
