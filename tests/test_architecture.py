"""Imports point one way."""

import ast
import re
from graphlib import TopologicalSorter

from .shared import ROOT

SOURCE = ROOT / "greybox_suite"


def imports():
    """Each module's own, wherever in the file they stand."""
    found = {}
    for path in SOURCE.glob("*/**/*.py"):
        parts = path.relative_to(SOURCE).with_suffix("").parts
        found[parts] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = parts[: -node.level]
                names = [node.module] if node.module else [alias.name for alias in node.names]
                found[parts] |= {(*base, *name.split(".")) for name in names}
    return found


def test_each_package_imports_only_those_above_it_in_the_manual():
    order = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"), re.MULTILINE)
    for module, used in imports().items():
        above = order[: order.index(module[0]) + 1]
        assert all(other[0] in above for other in used if len(other) > 1), module


def test_no_modules_import_each_other():
    assert len(list(TopologicalSorter(imports()).static_order())) > 100
