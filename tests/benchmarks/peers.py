"""The same fits as other libraries do them, each set up as well as we could. All data is simulated."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import least_squares, minimize
from statsmodels.tsa.statespace.mlemodel import MLEModel

from .peer_dynamax import BIOREACTOR_START, unpacked


def filterpy_loglik(data, values):
    """One pass: an extended Kalman filter with four RK4 steps a row and hand-written Jacobians."""
    top, k1, k2 = values[:3]
    diffusion, ekf = np.diag(values[6:9]), ExtendedKalmanFilter(3, 3)

    def rates(x, p, feed):
        biomass, substrate, volume = x
        below = k2 * substrate**2 + substrate + k1
        mu, slope, dilution = top * substrate / below, top * (k1 - k2 * substrate**2) / below**2, feed / volume
        a = np.array(
            [
                [mu - dilution, slope * biomass, dilution * biomass / volume],
                [-2 * mu, -2 * slope * biomass - dilution, -dilution * (10 - substrate) / volume],
                [0, 0, 0],
            ]
        )
        return np.array(
            [(mu - dilution) * biomass, dilution * (10 - substrate) - 2 * mu * biomass, feed]
        ), a @ p + p @ a.T + diffusion

    time, feeds, measured = data["t"].to_numpy(), data["F"].to_numpy(), data[["y1", "y2", "y3"]].to_numpy()
    ekf.x, ekf.P, ekf.R, total = np.array(values[3:6]), diffusion * (time[1] - time[0]), np.diag(values[9:]), 0.0
    for h, feed, y in zip(np.diff(time, append=time[-1]) / 4, feeds, measured, strict=True):
        ekf.update(y, lambda _: np.eye(3), lambda x: x)
        total += ekf.log_likelihood
        for _ in range(4):
            a = rates(ekf.x, ekf.P, feed)
            b = rates(ekf.x + h / 2 * a[0], ekf.P + h / 2 * a[1], feed)
            c = rates(ekf.x + h / 2 * b[0], ekf.P + h / 2 * b[1], feed)
            d = rates(ekf.x + h * c[0], ekf.P + h * c[1], feed)
            ekf.x, ekf.P = (old + h / 6 * (a[i] + 2 * b[i] + 2 * c[i] + d[i]) for i, old in enumerate((ekf.x, ekf.P)))
    return total


def filterpy_fit(data):
    start = np.array(BIOREACTOR_START)
    return -minimize(
        lambda scaled: -filterpy_loglik(data, unpacked(scaled, start)), np.zeros(12), method="L-BFGS-B"
    ).fun


class StatsmodelsBuilding(MLEModel):
    """Two heat capacities, discretised exactly. Every parameter is positive, so its logarithm is optimised."""

    def __init__(self, data, start):
        super().__init__(data["inside"].to_numpy(), k_states=2, initialization="approximate_diffuse")
        self.inputs, self.h, self.start = data[["Ta", "P"]].to_numpy().T, data["t"][1] - data["t"][0], start
        self["design"], self["selection"] = [[1.0, 0]], np.eye(2)

    start_params = property(lambda self: np.array(self.start, dtype=float))
    transform_params, untransform_params = staticmethod(np.exp), staticmethod(np.log)

    def update(self, params, **options):
        ri, ro, ci, cw, wall, inside, sigma_inside, sigma_wall, sd = super().update(params, **options)
        a = np.array([[-1 / (ri * ci), 1 / (ri * ci)], [1 / (ri * cw), -1 / (ri * cw) - 1 / (ro * cw)]])
        blocks = expm(self.h * np.block([[-a, np.diag([sigma_inside, sigma_wall]) ** 2], [np.zeros((2, 2)), a.T]]))
        transition = blocks[2:, 2:].T
        noise = transition @ blocks[:2, 2:]
        driven = np.linalg.solve(a, transition - np.eye(2)) @ np.array([[0, 1 / ci], [1 / (ro * cw), 0]])
        self["transition"], self["state_cov"], self["obs_cov"] = transition, noise, [[sd**2]]
        self["state_intercept"] = driven @ self.inputs
        self.ssm.initialize_known(np.array([inside, wall]), noise)


def statsmodels_fit(data, start):
    return StatsmodelsBuilding(data, start).fit(method="lbfgs", maxiter=1000, disp=False, cov_type="none").llf


def scipy_fit(data, start):
    """Predator and prey by least squares over an adaptive integrator; as a log-likelihood."""
    time, measured = data["t"].to_numpy(), data[["prey", "predators"]].to_numpy().T

    def misses(p):
        def rates(_, x):
            return [p[0] * x[0] - p[1] * x[0] * x[1], p[2] * x[0] * x[1] - p[3] * x[1]]

        return (solve_ivp(rates, time[[0, -1]], p[4:], "LSODA", time, rtol=1e-8, atol=1e-10).y - measured).ravel()

    variance = (
        2 * least_squares(misses, [*start, *measured[:, 0]], bounds=(0, np.inf), x_scale="jac").cost / measured.size
    )
    return -measured.size / 2 * (np.log(2 * np.pi * variance) + 1)
