"""The scoreboard's systems as a laboratory would run them: with one or two troubles, in long or in short runs."""

import time
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

import greybox_suite as gb

from .one_core import cycled
from .scoring import System, words

KINDS = ("noise", "outliers", "limit", "spread", "offset", "memory", "input_noise", "disturbance")


def with_true_laws(system):
    """The user's model has each hidden law and missing term, and only its scale to estimate."""
    parameters = {name: own for name, own in system.parameters.items() if name not in system.hidden}
    laws = {name: f"{name}_scale*({law})" for name, law in system.hidden.items()}
    scales = {f"{name}_scale": (0.8, 1.0) for name in laws}
    scales |= {f"{state}_rest": (0.8, 1.0) for state in system.missing}
    drift = system.drift | {s: f"{system.drift[s]} + {s}_rest*({rest})" for s, rest in system.missing.items()}
    return replace(system, drift=drift, parameters=parameters | scales, define=system.define | laws, missing={})


def in_short_runs(system, runs=20, rows=10):
    return replace(system, runs=runs, rows=rows, duration=system.duration * (rows - 1) / 50)


@dataclass(frozen=True)
class Case:
    system: System
    troubles: dict  # kind: target
    seed: int

    @classmethod
    def drawn(cls, systems, number):
        """The numbers go through every trouble, on right and wrong models, in both shapes, alone and in pairs."""
        rng, kind = np.random.default_rng([number, *systems[0].name.encode()]), KINDS[number % 8]
        is_right, is_short, is_pair = (number // 8) % 2, (number // 16) % 2, (number // 32) % 3 == 2
        kinds = [kind, *rng.choice([other for other in KINDS if other != kind], int(is_pair)).tolist()]
        usable = [own for own in systems if own.is_wrong and (_driving(own) or "input_noise" not in kinds)]
        system = replace(usable[rng.integers(len(usable))], diffusion={})
        system = in_short_runs(system) if is_short else replace(system, runs=3, rows=2 * system.rows // 3)
        system = with_true_laws(system) if is_right else system
        seen = [state for state, _ in system.observe.values() if state in system.drift] or system.drift
        places = {"spread": system.parameters, "input_noise": _driving(system), "disturbance": seen}
        return cls(system, {own: str(rng.choice(list(places.get(own, system.observe)))) for own in kinds}, number)

    def data(self):
        """Each trouble draws from a stream of its own, so that it can be left out with all else unchanged."""
        system, troubles = self.system, self.troubles
        rng = {name: np.random.default_rng([self.seed, *name.encode()]) for name in ("runs", "values", *KINDS)}
        if state := troubles.get("disturbance"):
            sd = min([sd for seen, sd in system.observe.values() if seen == state] or [0.04])
            system = replace(system, diffusion={state: sd / (system.duration / (system.rows - 1)) ** 0.5})
        tables = [self._run(system, rng) for _ in range(system.runs)]
        for output, (_, sd) in system.observe.items():
            kinds = [kind for kind, target in troubles.items() if target == output]
            share = 1.5 * sd / np.mean([table[output].abs().mean() for table in tables])
            for table in tables:
                errors, size = rng["values"].standard_normal(len(table)), sd
                if "memory" in kinds:
                    shocks = rng["memory"].standard_normal(len(table) + 30)
                    errors = 0.3 * errors + signal.lfilter([0.6], [1, -0.8], shocks)[30:]
                if "noise" in kinds:
                    size = np.hypot(0.1 * sd, share * table[output])
                if "outliers" in kinds:
                    wild = rng["outliers"].uniform(6, 15, len(table)) * rng["outliers"].choice([-1, 1], len(table))
                    errors = np.where(rng["outliers"].random(len(table)) < 0.03, wild, errors)
                table[output] += size * errors + rng["offset"].normal(0, 3 * sd) * ("offset" in kinds)
            if "limit" in kinds:
                is_floor = self.seed % 3 > 0
                limit = float(f"{np.quantile([table[output] for table in tables], 0.2 if is_floor else 0.8):.3g}")
                for table in tables:
                    table[output] = (np.maximum if is_floor else np.minimum)(table[output], limit)
        return tables

    def _run(self, system, rng):
        if name := self.troubles.get("spread"):
            start, true = system.parameters[name]
            own = (start, f"{np.exp(rng['spread'].normal(0, 0.15)):.6g}*({true})")
            system = replace(system, parameters=system.parameters | {name: own})
        truth, _, plan = system.experiment(rng["runs"])
        felt = plan.copy()
        if name := self.troubles.get("input_noise"):
            # In turn, the noise is only in the record, and only in what the system feels.
            size = 0.1 * np.ptp(
                system.inputs[name](np.linspace(0, 20 * system.duration, 500), np.random.default_rng(0))
            )
            (plan if self.seed // 8 % 3 else felt)[name] += rng["input_noise"].normal(0, size / 2, len(plan))
        quiet = gb.Model(**truth.to_dict() | {"noise": 1e-12})
        values = gb.simulate(quiet, felt, noise=True, seed=int(rng["runs"].integers(2**31)))
        return plan.join(values[list(system.observe)])

    def falsifies(self, kind):
        """Whether this trouble, alone, falsifies the right model."""
        alone = replace(self, troubles={kind: self.troubles[kind]})
        return gb.falsify(gb.fit(with_true_laws(self.system).model(), alone.data())).falsified


def _driving(system):
    used = {word for drift in system.drift.values() for word in words(drift)}
    return [name for name in system.inputs if name in used]


def score_case(case):
    """Run the cycle with its default options. A trouble that is not named counts only if it falsifies the model."""
    system, data, began = case.system, case.data(), time.process_time()
    result = cycled(system.model(), data)
    seconds = time.process_time() - began
    made = {(own.kind, own.target) for own in result.adjustments}
    named = [kind for kind, target in case.troubles.items() if (kind, target) in made]
    return {
        "case": case.seed,
        "system": system.name,
        "model": "wrong" if system.is_wrong else "right",
        "runs": system.runs,
        "troubles": case.troubles,
        "passed": system.is_found(result.changes),
        "named": named,
        "missed": [kind for kind in case.troubles if kind not in named and case.falsifies(kind)],
        "false": sorted(made - set(case.troubles.items())),
        "stopped": result.stopped,
        "seconds": seconds,
        "faults": result.faults,
        "changes": "; ".join(f"{own.target}: {own.law} in {', '.join(own.variables)}" for own in result.changes),
    }
