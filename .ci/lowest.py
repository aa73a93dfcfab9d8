"""Print each requirement of pyproject.toml at the lowest version that it allows, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["sbml"], *extras["cluster"]):
    match = re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)
    if not match:
        raise SystemExit(f'pyproject.toml: "{requirement}" has no lower bound.')
    print(f"{match[1]}=={match[2]}")
