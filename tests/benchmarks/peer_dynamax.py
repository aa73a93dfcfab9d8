"""The bioreactor fit by cd-dynamax, as a process of its own: `python peer_dynamax.py BATCH.csv`.

It uses one third-order step a row, its fastest accurate setting, and prints one line of JSON.
"""

import json
import sys
import time
import timeit
from types import SimpleNamespace

# mu_max, K1, K2, the initial states, the diffusion variances and the noise variances
BIOREACTOR_START = [0.8, 0.05, 0.1, 1, 0.25, 1, 1e-2, 1e-2, 1e-2, 1e-2, 1e-3, 1e-2]


def unpacked(z, start):
    """Squares keep the values positive and let a variance reach zero. The tenth keeps the first step stable."""
    return start * (1 + z / 10) ** 2


def main(path):
    began = time.perf_counter()
    import jax

    jax.config.update("jax_enable_x64", True)
    import diffrax
    import jax.numpy as jnp
    import numpy as np
    from cd_dynamax import EKFHyperParams
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm.inference_ekf import extended_kalman_filter
    from scipy.optimize import minimize

    table, start = jnp.array(np.loadtxt(path, delimiter=",", skiprows=1)), jnp.array(BIOREACTOR_START)
    h = float(table[1, 0] - table[0, 0])
    solver = {"solver": diffrax.Bosh3(), "dt0": h * (1 + 1e-9), "max_steps": 1, "adjoint": diffrax.DirectAdjoint()}

    def loss(scaled):
        p = unpacked(scaled, start)

        def drift(x, u, t):
            mu, dilution = p[0] * x[1] / (p[2] * x[1] ** 2 + x[1] + p[1]), u[0] / x[2]
            return jnp.array([(mu - dilution) * x[0], dilution * (10 - x[1]) - 2 * mu * x[0], u[0]])

        def fixed(value):
            return SimpleNamespace(f=lambda *_: value)

        model = SimpleNamespace(
            initial=SimpleNamespace(mean=fixed(p[3:6]), cov=fixed(jnp.diag(p[6:9]) * h)),
            dynamics=SimpleNamespace(
                drift=SimpleNamespace(f=drift),
                diffusion_coefficient=fixed(jnp.eye(3)),
                diffusion_cov=fixed(jnp.diag(p[6:9])),
            ),
            emissions=SimpleNamespace(
                emission_function=SimpleNamespace(f=lambda x, u, t: x), emission_cov=fixed(jnp.diag(p[9:]))
            ),
        )
        options = EKFHyperParams(diffeqsolve_settings=solver)
        return -extended_kalman_filter(
            model, table[:, 2:], table[:, :1], options, table[:, 1:2], output_fields=[], warn=False
        ).marginal_loglik

    compiled = jax.jit(jax.value_and_grad(loss))

    def both(scaled):
        value, gradient = compiled(scaled)
        return float(value), np.asarray(gradient)

    found = minimize(both, np.zeros(12), jac=True, method="BFGS", options={"gtol": 1e-2})
    seconds = time.perf_counter() - began
    print(
        json.dumps(
            {
                "loglik": -found.fun,
                "fit": seconds,
                "gradient": min(timeit.repeat(lambda: both(found.x), number=1, repeat=50)),
            }
        )
    )


if __name__ == "__main__":
    main(sys.argv[1])
