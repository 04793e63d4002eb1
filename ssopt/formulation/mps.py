"""A linear or quadratic program as HiGHS's model, and so as an MPS file."""

from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from ssopt.atomic import atomic
from ssopt.errors import InputError
from ssopt.formulation.conic import Conic


def highs_model(conic: Conic) -> highspy.HighsModel:
    model, n, A = highspy.HighsModel(), len(conic.q), sp.csc_array(conic.A)
    A.eliminate_zeros()
    lp: Any = model.lp_
    binary = np.isin(np.arange(n), conic.binary)
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.offset_ = conic.q, conic.offset
    lp.col_lower_, lp.col_upper_ = np.where(binary, 0, -np.inf), np.where(binary, 1, np.inf)
    lp.row_lower_, lp.row_upper_ = row_floor(conic), conic.b
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    if len(conic.integers):
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        lp.integrality_ = [kinds[whole] for whole in np.isin(np.arange(n), conic.integers).tolist()]
    if (P := sp.csc_array(sp.tril(conic.P))).count_nonzero():
        hessian = model.hessian_
        hessian.dim_, hessian.start_, hessian.index_ = n, P.indptr, P.indices
        hessian.value_ = P.data
    return model


def row_floor(conic: Conic) -> np.ndarray:
    return np.where(np.arange(len(conic.b)) < conic.cones.zero, conic.b, -np.inf)


def write_mps(conic: Conic, unknowns: int, path: str | Path) -> None:
    """The first so many columns are named x0, x1 and so on, and the rest y0, y1 and so on."""
    if Path(path).suffix.lower() != ".mps":
        raise InputError(f"A program is written as an MPS file, so {path} must end in .mps.")
    if "cones" in conic.needs:
        raise InputError(
            "An MPS file holds only linear and quadratic programs, and this one has a cone, such "
            "as a 2-norm or a logarithm. Use program.to_cvxpy()."
        )
    model, highs = highs_model(conic), highspy.Highs()
    others = (f"y{k}" for k in range(len(conic.q) - unknowns))
    model.lp_.col_names_ = [*(f"x{k}" for k in range(unknowns)), *others]
    model.lp_.row_names_ = [f"c{k}" for k in range(len(conic.b))]
    model.lp_.model_name_ = "ssopt"
    options = {"output_flag": False, "small_matrix_value": 1e-12, "large_matrix_value": np.inf}
    for name, value in options.items():
        highs.setOptionValue(name, value)
    if highs.passModel(model) == highspy.HighsStatus.kError:
        raise InputError("The program has a number that an MPS file cannot hold.")
    with atomic(path) as scratch:
        scratch.touch()  # for an error that names its cause, which HiGHS does not give
        if highs.writeModel(str(scratch)) == highspy.HighsStatus.kError:
            raise InputError(f"Cannot write {path}.")
