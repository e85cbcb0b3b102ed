"""Every number in the core has a name and an origin."""

import ast
import re

import pytest

from bench.data import ROOT

ORIGIN = re.compile(r"# (physics|paper|design|numerical|tuned (on|in) [\w ]+)\b")
PLAIN = {0.5, 60, 100, 1000, 3600, 86400}  # a half, and changes of unit
# These hold no constant of an estimate: defaults that the user sets, which the manual lists, and the cache's format.
EXEMPT = ("settings.py", "alarms.py", "compilecache.py")
FILES = [path for path in sorted((ROOT / "bms" / "core").rglob("*.py")) if path.name not in EXEMPT]


def needs_a_name(node):
    if not isinstance(node, ast.Constant) or type(node.value) not in (int, float):
        return False
    small = node.value in (range(17) if isinstance(node.value, int) else (0, 1, 2))
    return not (small or node.value in PLAIN or node.value <= 1e-5 or node.value >= 1e9)  # those guard the arithmetic


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(ROOT / "bms" / "core")))
def test_no_bare_number(path):
    lines, tree = path.read_text().splitlines(), ast.parse(path.read_text())
    statements = tree.body + [field for node in tree.body if isinstance(node, ast.ClassDef) for field in node.body]
    named = {
        line
        for node in statements
        if isinstance(node, ast.Assign | ast.AnnAssign) and ORIGIN.search(lines[node.end_lineno - 1])
        for line in range(node.lineno, node.end_lineno + 1)
    }
    assert not [lines[node.lineno - 1] for node in ast.walk(tree) if needs_a_name(node) and node.lineno not in named]
