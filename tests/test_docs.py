"""The docs' examples run, and the names in them exist."""

import doctest
import inspect
import operator
import pkgutil
import re
import runpy
from pathlib import Path

import pytest
from conftest import run_r

import pymim
from pymim.api.scenarios import read_scenarios
from pymim.cli.commands import cli as commands
from pymim.options import HEADINGS
from pymim.reading.expressions.evaluation import FUNCTIONS

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}
TUTORIALS = runpy.run_path(str(ROOT / "scripts" / "write_tutorials.py"))


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in sorted(PAGES) if blocks(page, "python")])
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert any(hasattr(value, "summary") for value in names.values())


@pytest.mark.r
def test_r_examples(fit, files, tmp_path):
    printed = run_r("\n".join(["set.seed(1)", *blocks("coming-from-r.md", "r")]), tmp_path)
    ours = fit(M=200)
    assert float(printed.split()[1]) == pytest.approx(ours.estimate, abs=6 * ours.mcse)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.name, marks=[pytest.mark.r] * ("pymim compare" in text(page.name))
        )
        for page in TUTORIALS["pages"]()
    ],
)
def test_commands_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    def words(text):
        return re.findall("[A-Za-z]{2,}", text)  # numbers may differ by Monte Carlo error

    monkeypatch.chdir(tmp_path)
    now, pictures = TUTORIALS["run_page"](page)
    assert words(now) == words(text(page.name))
    assert all(made.exists() for made in pictures.values())


def test_the_scenario_file(tmp_path):
    (tmp_path / "mine.toml").write_text(blocks("simulation.md", "toml")[0])
    assert len(read_scenarios(tmp_path / "mine.toml")) == 1


def test_the_reference_lists_every_flag_name_and_function():
    flags = {
        flag
        for command in commands.commands.values()
        for p in command.params
        for flag in p.opts
        if flag[0] == "-"
    }
    names = {*flags, *pymim.__all__} - {"__version__"}
    assert [name for name in names if name not in text("reference.md")] == []
    assert [
        name for name in FUNCTIONS if name[0].isalpha() and f"`{name}`" not in text("data.md")
    ] == []


def test_the_specifications_functions_exist():
    names = re.findall(r"^\| (?:Table )?[\d–]+ .*`(\w+\.\w+\.\w+)`", text("method.md"), re.M)
    assert len(names) == 7  # one for each row of the table of equations
    assert all(callable(pkgutil.resolve_name(f"pymim.{name}")) for name in names)


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        linked = PAGES[page].parent / (path or page)
        assert linked.exists()
        if anchor:
            assert anchor in [
                re.sub(r"\W+", "-", x.lower())
                for x in re.findall("^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            ]


PUBLIC = [name for name in pymim.__all__ if name not in ("__version__", "paper")]


@pytest.mark.parametrize("name", [*PUBLIC, "paper.mim_wrapper", "paper.gcomp_ml_wrapper"])
def test_every_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    item = operator.attrgetter(name)(pymim)
    text = inspect.cleandoc(item.__doc__)
    examples = doctest.DocTestParser().get_doctest(text, {"pymim": pymim}, name, None, None)
    assert any(example.want for example in examples.examples)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples).failed == 0
    if inspect.isfunction(item):
        entries = re.findall(r"^(\w+(?:, \w+)*)(?: : .*)?\n    ", text, re.M)
        assert set(inspect.signature(item).parameters) <= set(", ".join(entries).split(", "))


def test_help_has_the_common_options_first_and_the_rest_by_subject():
    common, rest = pymim.mim.__doc__.split("Other Parameters")
    assert re.findall(r"^(\w+).*\n    ", common, re.M)[:7] == [
        "formula", "index", "treatment", "target", "data", "family", "scale"
    ]  # fmt: skip
    assert re.findall(r"^\*\*(.*)\*\*$", rest, re.M) == list(HEADINGS)
