"""What a default fit costs with each feature of the model file, against the nearest model without it.

python -m tests.benchmarks.features

Each model is fitted to 200 rows that were simulated from itself, from starts that are 20% off.
"""

import time
import timeit

import numpy as np

import greybox_suite as gb

from ..checking import changed, noisy

TIMES = np.arange(200) * 0.25
INPUT = np.repeat(np.random.default_rng(0).uniform(0.2, 2, 20), 10)
PLAIN = gb.Model(
    start_time=-0.25,
    inputs=["u"],
    drift={"A": "u - k*A^2", "B": "k*A^2 - m*B"},
    observe={"y": "B"},
    parameters={"k": {"start": 0.5, "min": 0}, "m": {"start": 0.4, "min": 0}, "sd_y": 0.03},
    initial={"A": 1, "B": 1},
    diffusion=0,
)


def _with(parameters=None, **keys):
    return changed(PLAIN, parameters=PLAIN.to_dict()["parameters"] | (parameters or {}), **keys)


def _drift(of_a, of_b="k*A^2 - m*B"):
    return {"A": of_a, "B": of_b}


THERMOSTAT = _with(
    drift=_drift("u*on - k*A^2") | {"on": 0},
    events={"stop": {"when": "B > 3", "set": {"on": 0}}, "start": {"when": "B < 1.5", "set": {"on": 1}}},
    initial={"A": 1, "B": 1, "on": 1},
)
FEATURES = {
    "reactions": _with(
        drift={"A": "u"},
        reactions={"r": {"equation": "A -> B", "rate": "k*A^2"}, "s": {"equation": "B ->", "rate": "m*B"}},
    ),
    "a backward hold": _with(hold="backward"),
    "a fixed dead time": _with(drift=_drift("u(t - 1.1) - k*A^2")),
    "an estimated dead time": _with({"theta": {"start": 1.1, "min": 0}}, drift=_drift("u(t - theta) - k*A^2")),
    "an event on a state": THERMOSTAT,
    "the same, with its level estimated": changed(
        THERMOSTAT,
        events=THERMOSTAT.to_dict()["events"] | {"stop": {"when": "B > top", "set": {"on": 0}}},
        parameters=PLAIN.to_dict()["parameters"] | {"top": 3},
    ),
    "a where on a state": _with({"top": 3}, drift=_drift("u - k*A^2", "where(B < top, k*A^2, 0) - m*B")),
    "an algebraic unknown": _with(
        drift=_drift("u - k*c^2", "k*c^2 - m*B"), solve={"c": {"zero": "c + c/(1 + c) - A", "start": 1, "min": 0}}
    ),
    "a mean": _with(observe={"y": {"mean": "B"}}),
    "a schedule": _with(drift=_drift("u*where(mod(t, 10) < 6, 1, 0.5) - k*A^2")),
    "a kink": _with({"top": 1.2}, drift=_drift("u - min(k*A^2, top)", "min(k*A^2, top) - m*B")),
}


def seconds(model, diffusion):
    model = changed(model, diffusion=dict.fromkeys("AB", diffusion))
    data = noisy(model, TIMES, u=INPUT)
    start = changed(model, diffusion=None if diffusion else 0).with_starts(dict(0.8 * model.parameters["start"]))
    assert abs(gb.fit(start, data).estimates["m"] / 0.4 - 1) < 0.1
    return min(timeit.repeat(lambda: gb.fit(start, data).parameters, timer=time.process_time, number=1, repeat=3))


def main():
    plain = [seconds(PLAIN, diffusion) for diffusion in (0, 0.03)]
    print(f"| none | {plain[0]:.3f} s | {plain[1]:.3f} s |")
    for name, model in FEATURES.items():
        ode, sde = (seconds(model, diffusion) / base for diffusion, base in zip((0, 0.03), plain, strict=True))
        print(f"| {name} | {ode:.1f} | {sde:.1f} |", flush=True)


if __name__ == "__main__":
    main()
