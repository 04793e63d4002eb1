"""Forecasting-aided estimation, by Holt's smoothing (Leite da Silva and others, 1983)."""

import numpy as np

import ssopt


class Holt(ssopt.Dynamics):
    alpha, beta, level, trend = 0.9, 0.2, None, 0.0

    def learn(self, estimate):
        x, first = estimate.x, self.level is None
        forecast = x if first else self.level + self.trend
        level = self.alpha * x + (1 - self.alpha) * forecast
        self.trend = self.trend + self.beta * (level - forecast)
        self.level, gain = level, self.alpha * (1 + self.beta)
        self.A, self.u = gain * np.eye(len(x)), level + self.trend - gain * x


net = ssopt.load_case("ieee14")
model = ssopt.ACModel(net, ssopt.scada_meters(net))
data = ssopt.simulate(model, frames=50, loads={0: 0.8, 49: 1.1})
result = ssopt.Kalman(model, Q=1e-7, dynamics=Holt(), solver="direct").run(data)
alone = ssopt.WLS(model, solver="direct").run(data)
print("Holt", abs(result.x - data.x).mean(), "one frame alone", abs(alone.x - data.x).mean())
