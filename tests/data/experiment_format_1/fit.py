import numpy as np


class Fit:
    def __init__(self, model):
        self.A, self.sigma = model.H.toarray() / model.sigma[:, None], model.sigma

    def step(self, z):
        seen = np.isfinite(z)
        return np.linalg.lstsq(self.A[seen], (z / self.sigma)[seen])[0]
