"""Every candidate's normalised residual or Lagrange multiplier at once (Zhu and Abur, 2006).

Per unit of its error, a candidate moves the rows along a direction d. With the slopes s of a fit,
g = d's is its multiplier, and to fit it too would lower the sum of squares by g^2 / var(g). A few
draws of noise give all those variances roughly, and one solve gives any of them exactly.
"""

import numpy as np
import scipy.sparse as sp

from ssopt.arrays import Floats, Sparse, scale_rows, with_values
from ssopt.causes.explanation import Explanation, Linearised

# With so many draws, the ratio of two variances is `ROUGH` times too large once in a thousand, and
# far less often if their directions are alike.
_DRAWS, _AT_ONCE, ROUGH = 32, 8, 3.0
# A variance is rounding error below this share of its direction's own square, and so is one that
# would leave a parameter an error bar of so many times its scale.
_UNSEEN, _VAGUE = 1e-12, 1e5
_RIDGE = 1e-9


class Multipliers:
    """Arrays of frames by meters and parameters. What the readings cannot show has zeros.

    g, v    the multipliers, and roughly their variances
    acts    whether it has any effect, as a parameter of an open branch has not
    whole   roughly the variance of each one's sum over the frames in which it acts
    blocks  frames by branches: roughly the covariance of the multipliers of r, x and b
    """

    def __init__(self, explanation: Explanation, linear: Linearised) -> None:
        candidates, frames = explanation.evidence.candidates, len(explanation.frames)
        m, count, rows = candidates.first_parameter, len(candidates.branches), len(linear.slopes)
        self.directions = directions = _directions(explanation, rows)
        v, size = np.zeros((frames, candidates.first_status)), np.zeros(rows)
        whole, self.blocks = np.zeros(v.shape[1]), np.zeros((frames, count, 3, 3))
        self.acts = np.ones(v.shape, bool)
        if (grid := candidates.grid) is not None:
            self.acts[:, m : m + len(grid.slots)] = explanation.closed[:, grid.branches[grid.slots]]
        random = np.random.default_rng(0)
        for _ in range(_DRAWS // _AT_ONCE):
            noise = random.standard_normal((_AT_ONCE, rows)) * (linear.soft > 0)
            slopes = np.column_stack([linear.project(each) for each in noise]) / _DRAWS**0.5
            g = (directions @ slopes).reshape(frames, -1, _AT_ONCE)
            v += np.einsum("tkd,tkd->tk", g, g)
            whole += (np.einsum("tkd,tk->kd", g, 1.0 * self.acts) ** 2).sum(axis=1)
            size += (slopes**2).sum(axis=1)
            branch = g[:, m : m + 3 * count].reshape(frames, 3, count, _AT_ONCE).swapaxes(1, 2)
            self.blocks += branch @ branch.swapaxes(2, 3)
        size = with_values(directions, directions.data**2) @ np.maximum(size, linear.soft)
        least = _UNSEEN * size.reshape(frames, -1)
        if grid is not None:
            least[:, m:] += (_VAGUE * grid.scale) ** -2
        self.v, self.whole = v * (v > least), whole * (whole > least.sum(axis=0))
        self.g = (directions @ linear.slopes).reshape(frames, -1) * (self.v > 0)


def best_changes(covariance: Floats, g: Floats, variance: Floats) -> Floats:
    """The values that fit best, for one small block of multipliers or for many."""
    scale = np.where(variance > 0, variance, np.inf) ** -0.5
    unit = covariance * scale[..., None] * scale[..., None, :] + _RIDGE * np.eye(g.shape[-1])
    return scale * np.linalg.solve(unit, (g * scale)[..., None])[..., 0]


def _directions(explanation: Explanation, rows: int) -> Sparse:
    """A row for each frame's meters and parameters: how it moves the rows of the program."""
    evidence, joint = explanation.evidence, explanation.joint
    m, read, held = evidence.model.n_meters, [], []
    meters = sp.eye_array(m, format="csr")
    for k, base in enumerate(explanation.bases):
        block, whole, own = meters, explanation.whole(k), joint.rows[k]
        if (varied := evidence.varied(base)) is not None:
            values = explanation.every_value(explanation.acting[k])
            model, z, x = varied.at(values), joint.readings(k, whole), whole[: base.n_states]
            columns = varied.of_rows(values, z, x, model.linearise(z, x))
            block = sp.hstack([meters, columns], "csr")
            if (equalities := model.equalities(x)) is not None:
                columns = varied.of_equalities(values, x, equalities)
                held.append(sp.hstack([sp.csr_array((columns.shape[0], m)), columns]))
        block = scale_rows(block, own.present)
        read.append(block if own.mixing is None else own.mixing @ block)
    first, *last = (sp.block_diag(part, "csr") for part in (read, held) if part)
    # Between the readings and the equalities lie the priors, which no candidate moves.
    priors = sp.csr_array((rows - sum(part.shape[0] for part in (first, *last)), first.shape[1]))
    return sp.csr_array(sp.vstack([first, priors, *last], "csr").T)
