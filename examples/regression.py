"""A nonlinear model with no grid: NIST's Misra1a regression (Misra, 1978), from its far start."""

import numpy as np

import ssopt

pressure = np.array([77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8,
                     378.4, 434.8, 477.3, 536.8, 593.1, 689.1, 760.0])  # fmt: skip
volume = np.array([10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02,
                   44.82, 50.76, 55.05, 61.01, 66.40, 75.47, 81.78])  # fmt: skip


def adsorbed(b):
    return b[0] * (1 - np.exp(-b[1] * pressure))


model = ssopt.NonlinearModel(adsorbed, sigma=1.0, x0=[500, 1e-4])
test = ssopt.WLS(model).step(volume).chi_square()
sigma = np.sqrt(test.statistic / test.degrees_of_freedom)  # as the residuals give it
estimate = ssopt.WLS(model.with_sigma(sigma)).step(volume)
print(estimate.x, estimate.std)
