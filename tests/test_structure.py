"""Rules of the layout that import-linter cannot state."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

import pymim
from pymim.estimators.methods import ESTIMATORS
from pymim.outcomes.families import FAMILIES

PACKAGE = Path(pymim.__file__).parent
MODULES = sorted(PACKAGE.rglob("*.py"))


def names_tested(source, names):
    """The lines in which one of these names is compared with something."""
    return [
        node.lineno
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Compare | ast.MatchValue)
        and any(isinstance(part, ast.Constant) and part.value in names for part in ast.walk(node))
        # A study's table of replicates has a column of methods.
        and not re.search("distribution|laplace", ast.unparse(node))  # a prior can be exponential
        and "['method']" not in ast.unparse(node).replace("settings['method']", "")
    ]


def test_a_test_of_a_name_would_be_found():
    assert names_tested('ok = kind.name not in ("gaussian", "gamma")', ["gamma"]) == [1]
    assert names_tested('ok = settings["method"] == "mim"', ["mim"]) == [1]


@pytest.mark.parametrize(("home", "names"), [("outcomes", FAMILIES), ("estimators", ESTIMATORS)])
def test_only_its_own_package_tests_a_name(home, names):
    found = {
        path.name: lines
        for path in MODULES
        if path.parent.name != home
        and (lines := names_tested(path.read_text(encoding="utf-8"), list(names)))
    }
    assert found == {}


def test_no_two_modules_share_a_name():
    counts = Counter(path.name for path in MODULES if path.name != "__init__.py")
    assert [name for name, count in counts.items() if count > 1] == []
