"""Models past the stated limits are refused, within a cap on memory and processor time."""

import subprocess
import sys

import pytest

import greybox_suite as gb

from .examples import decay_data

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (40, 40))
from greybox_suite.cli import main
main()
"""
HEAD = '[observe]\ny = "x0"\n[parameters]\nk = 0.1\n'


def coupled(count, term):
    drift = "".join(f'x{i} = "-k*x{i} + {term.format(i)}"\n' for i in range(count))
    total, initial = " + ".join(f"x{i}" for i in range(count)), "".join(f"x{i} = 1\n" for i in range(count))
    return f'{HEAD}[define]\nS = "{total}"\n[drift]\n{drift}[initial]\n{initial}'


def defining(count, text):
    return HEAD + '[drift]\nx0 = "-k*x0"\n[define]\n' + "".join(f'd{i} = "{text}"\n' for i in range(count))


TOO_LARGE = {
    "the limit is 200. Five": lambda: f'{HEAD}[drift]\nx0 = "g(x0)"\n[curves]\ng = {{ knots = {list(range(2000))} }}',
    "50,003 entries; the limit is 10,000": lambda: defining(50_000, "k"),
    "the limit of 500,000 terms": lambda: defining(500, "+".join("k" * 1000)),
    "the limit of 4 MB": lambda: defining(9000, "+".join("k" * 300)),
    "100 coupled states takes about 14,": lambda: coupled(100, "S*x{}"),
    "the limit is 2,000,000. Set diffusion = 0": lambda: coupled(100, "0.001*S"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
@pytest.mark.parametrize("message", TOO_LARGE)
def test_a_model_past_a_limit_is_refused(message, tmp_path):
    (tmp_path / "model.toml").write_text(TOO_LARGE[message]())
    decay_data().to_csv(tmp_path / "data.csv", index=False)
    arguments = ["fit", tmp_path / "model.toml", tmp_path / "data.csv"]
    done = subprocess.run([sys.executable, "-c", CAPPED, *arguments], capture_output=True, text=True)
    assert done.returncode == 1 and message in done.stderr and "Traceback" not in done.stderr


def test_a_model_just_inside_the_limits_is_read():
    assert len(gb.Model.from_toml(defining(9900, "k*x0")).equation_lines()) == 9902
