"""A fit by cd-dynamax, as a process of its own: `python peer_dynamax.py bioreactor|chain DATA.npy`.

The array has the time, the input and the outputs, by run and row. It uses one third-order step a row, its fastest
accurate setting, and prints one line of JSON.
"""

import json
import sys
import time
import timeit
from functools import partial
from itertools import pairwise
from types import SimpleNamespace

# mu_max, K1, K2, the initial states, the diffusion variances and the noise variances
BIOREACTOR_START = [0.8, 0.05, 0.1, 1, 0.25, 1, 1e-2, 1e-2, 1e-2, 1e-2, 1e-3, 1e-2]


def unpacked(z, start):
    """Squares keep the values positive and let a variance reach zero. The tenth keeps the first step stable."""
    return start * (1 + z / 10) ** 2


def bioreactor(p, x, u):
    mu, dilution = p[0] * x[1] / (p[2] * x[1] ** 2 + x[1] + p[1]), u / x[2]
    return [(mu - dilution) * x[0], dilution * (10 - x[1]) - 2 * mu * x[0], u]


def chain(p, x, u):
    flows = [u, *(p * x / (1 + 0.3 * x))]
    return [inflow - outflow for inflow, outflow in pairwise(flows)]


def main(case, path):
    began = time.perf_counter()
    import jax

    jax.config.update("jax_enable_x64", True)
    import diffrax
    import jax.numpy as jnp
    import numpy as np
    from cd_dynamax import EKFHyperParams
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm.inference_ekf import extended_kalman_filter
    from scipy.optimize import minimize

    tables, rates = np.load(path), {"bioreactor": bioreactor, "chain": chain}[case]
    n, h = tables.shape[2] - 2, float(tables[0, 1, 0] - tables[0, 0, 0])
    start = np.array(
        BIOREACTOR_START if case == "bioreactor" else [*[0.7] * n, *tables[:, 0, 2:].ravel(), *[0.003] * (2 * n)]
    )
    solver = {"solver": diffrax.Bosh3(), "dt0": h * (1 + 1e-9), "max_steps": 1, "adjoint": diffrax.DirectAdjoint()}

    def loss(scaled):
        p = unpacked(scaled, start)
        return -jax.vmap(partial(loglik, p))(p[n : -2 * n].reshape(-1, n), tables).sum()

    def loglik(p, first, table):
        def drift(x, u, t):
            return jnp.array(rates(p[:n], x, u[0]))

        # The initial covariance is the first interval's noise.
        slopes, diffusion = jax.jacfwd(drift)(first, table[0, 1:2], 0) * h, jnp.diag(p[-2 * n : -n])
        noise = diffusion
        for order in range(5, 1, -1):
            noise = diffusion + (slopes @ noise + noise @ slopes.T) / order

        def fixed(value):
            return SimpleNamespace(f=lambda *_: value)

        model = SimpleNamespace(
            initial=SimpleNamespace(mean=fixed(first), cov=fixed(noise * h)),
            dynamics=SimpleNamespace(
                drift=SimpleNamespace(f=drift),
                diffusion_coefficient=fixed(jnp.eye(n)),
                diffusion_cov=fixed(diffusion),
            ),
            emissions=SimpleNamespace(
                emission_function=SimpleNamespace(f=lambda x, u, t: x), emission_cov=fixed(jnp.diag(p[-n:]))
            ),
        )
        options = EKFHyperParams(diffeqsolve_settings=solver)
        return extended_kalman_filter(
            model, table[:, 2:], table[:, :1], options, table[:, 1:2], output_fields=[], warn=False
        ).marginal_loglik

    compiled = jax.jit(jax.value_and_grad(loss))

    def both(scaled):
        value, gradient = compiled(scaled)
        # A trial where the fixed step turns unstable must look bad to the line search, not undefined.
        return (float(value), np.asarray(gradient)) if np.isfinite(np.asarray(gradient)).all() else (1e9, 0 * scaled)

    found = minimize(both, np.zeros(len(start)), jac=True, method="BFGS", options={"gtol": 1e-2})
    seconds = time.perf_counter() - began
    print(
        json.dumps(
            {
                "loglik": -found.fun,
                "fit": seconds,
                "gradient": min(timeit.repeat(lambda: both(found.x), number=1, repeat=100)),
            }
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
