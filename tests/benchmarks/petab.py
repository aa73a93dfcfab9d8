"""The published PEtab problems: their log-likelihoods, and the time of a value and gradient.

python -m tests.benchmarks.petab FOLDER
"""

import argparse
import contextlib
import time
from pathlib import Path

import greybox_suite as gb
from greybox_suite.data.runs import load_runs
from greybox_suite.engine.problem import Problem
from greybox_suite.objective.likelihood import Likelihood

# At the nominal values, without priors, by AMICI.
LOGLIKS = {"Boehm": -138.2220, "Bruno": 46.6882, "Crauste": -190.9640, "Elowitz": 63.2028, "Sneyd": 319.7918}
LOGLIKS |= {"Fiedler": 58.5839, "Brannmark": -141.8892, "Zheng": 278.3335, "Blasi": 642.8269, "Laske": -315.9059}
LOGLIKS |= {"Bachmann": 418.4057, "Liu": -918.7366, "Fujita": 53.0875}


def imported(folder, name):
    return gb.import_model(next(folder.glob(f"{name}_*/*.yaml")))


def milliseconds(problem):
    """With the steps chosen anew, as coarse as leaves the log-likelihood within 0.01."""
    x = problem.given
    exact = Likelihood.at(problem, x, 1e-8).value(x)
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7):
        with contextlib.suppress(gb.NumericalError):
            if abs(Likelihood.at(problem, x, tolerance).quadratic(x).value - exact) < 0.01:
                break
    times = []
    for repeat in range(1, 6):
        point, began = x * (1 + 1e-9 * repeat), time.process_time()
        Likelihood.at(problem, point, tolerance).quadratic(point)
        times.append(time.process_time() - began)
    return 1000 * sorted(times)[2]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    print("| problem | log-likelihood | AMICI's | ms |\n|---|---|---|---|")
    for name, reference in LOGLIKS.items():
        own = imported(folder, name)
        problem = Problem(own.model, load_runs(own.model.equations, own.data))
        print(
            f"| {name} | {gb.check(own.model, own.data).loglik:.4f} | {reference:.4f} | {milliseconds(problem):.1f} |"
        )


if __name__ == "__main__":
    main()
