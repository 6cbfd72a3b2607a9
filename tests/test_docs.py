"""The manual's examples run, and the names in it exist."""

import doctest
import inspect
import operator
import os
import pkgutil
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import write_manual
from conftest import run_r

import pymim
from pymim.cli.commands import cli as commands
from pymim.evidence.dossier.catalogue import VALIDATIONS
from pymim.evidence.dossier.validation import holds
from pymim.options import HEADINGS
from pymim.reading.expressions.evaluation import FUNCTIONS
from pymim.report.cautions import statements

ROOT = write_manual.ROOT
PAGES = {path.name: path for path in write_manual.PAGES}

# These set up the tests or run them. .ci/run makes the same kinds of installation.
SET_UP = {"pip", "RPY2_CFFI_MODE=ABI", "micromamba", "uv", "scripts/test", ".ci/run"}
# Python that shrinks a script's work, so that the rest of it can run in a test.
SCRIPTS = {
    "benchmark": "m.tasks = lambda all=m.tasks: {'Logistic': replace(all()['Logistic'], runs=1)}; "
    "m.timed_task = lambda task=m.timed_task: replace(task(), runs=1, in_r=False); "
    "m.time_commands = lambda *_: {}; m.timed_data = lambda _, data=m.timed_data: data(100)",
    "benchmark-dropout": "m.RUNS, m.PATIENTS = 1, 200",
    "benchmark-endpoints": "m.RUNS = 1",
    "benchmark-files": "m.ROWS = 1000; m.oversized = lambda x, all=m.oversized: islice(all(x), 1)",
    "benchmark-networks": "m.simulated = lambda all=m.simulated: islice(all(), 1)",
    "case-study": "m.DOCS = Path(shutil.copytree(m.DOCS, 'docs'))",
}
NEEDS_R = r"^(Rscript|pymim (compare|doctor)|scripts/(run|benchmark|case-study)(?!-))"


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


def run_script(name, arguments):
    if name == "run":  # it would replace any other environment's .venv
        launcher = [ROOT / "scripts" / name] if Path(sys.prefix) == ROOT / ".venv" else None
        return subprocess.check_output(launcher or [sys.executable, "-m", "pymim", "compare"])
    imports = "import shutil; from dataclasses import replace; from itertools import islice"
    code = f"{imports}; from pathlib import Path; import {name.replace('-', '_')} as m"
    command = [sys.executable, "-W", "ignore", "-c", f"{code}; {SCRIPTS[name]}; m.main()"]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "scripts")}
    return subprocess.check_output([*command, *arguments], env=environment)


def run_briefly(command):
    """Simulations get two replicates, and the dossier's checks are left to scripts/conda-check."""
    if command[0] in SET_UP:
        return ""
    if command[0].startswith("scripts/"):
        assert run_script(command[0].removeprefix("scripts/"), command[1:])
        return ""
    command = command[2:] if command[:2] == ["py", "-m"] else command
    assert command[0] in ("pymim", "cd", "Rscript")
    if command[1] == "simulate":
        command += ["--jobs", "1", "--replicates", "2"]
    if command[1] == "validate":
        command += ["--jobs", "1"]
    if "both" in command:  # two pairs are too few for a verdict
        with pytest.raises(RuntimeError, match="status 1"):
            write_manual.run_command(command)
        return ""
    return write_manual.run_command(command)


def with_marks(page):
    needs_r = any(re.search(NEEDS_R, block, re.M) for block in blocks(page, "sh"))
    return pytest.param(page, marks=[pytest.mark.r] if needs_r else [])


@pytest.mark.parametrize(
    "page", [with_marks(x) for x in PAGES if blocks(x, "sh") or "<!-- generated" in text(x)]
)
def test_commands_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    def words(text):
        return re.findall("[A-Za-z]{2,}", text)  # numbers may differ by Monte Carlo error

    for name, validation in VALIDATIONS.items():
        stub = replace(validation, check=lambda _: [holds("stub", 1, 1)], needs_r=False)
        monkeypatch.setitem(VALIDATIONS, name, replace(stub, description=validation.title))
    monkeypatch.chdir(tmp_path)
    now, pictures = write_manual.run_page(PAGES[page], run_briefly)
    assert words(now) == words(text(page)), "Run scripts/manual --update."
    assert all(made.exists() for made in pictures.values())


@pytest.mark.parametrize("page", sorted(PAGES))
def test_every_block_of_code_is_of_a_kind_that_runs(page):
    languages = set(re.findall(r"^```(\w+)", text(page), re.M))
    assert languages <= {"sh", "python", "text", "toml", "r"}
    assert "r" not in languages or page in ("coming-from-r.md", "tutorial-rstanarm.md")
    assert not re.search(r"(?<!-->)\n```toml", text(page))
    assert not re.search(r"\n\n    \S", re.sub("```.*?```", "", text(page), flags=re.S))


def flags_of(*command_list):
    return {x for command in command_list for p in command.params for x in p.opts if x[0] == "-"}


@pytest.mark.parametrize("page", sorted(PAGES))
def test_the_flags_files_and_codes_in_the_prose_exist(page):
    prose = re.sub("```.*?```", "", text(page), flags=re.S)
    every_flag = flags_of(*commands.commands.values()) | {"--help"}
    sources = "".join(x.read_text() for x in (ROOT / "scripts").iterdir() if x.is_file())
    for span in re.findall("`([^`]+)`", prose):
        first, *rest = span.split()
        flags = set(re.findall(r"(?<!\S)--[a-z-]+", span))
        if first == "pymim" and rest:
            assert flags <= flags_of(commands.commands[rest[0]])
        elif first != "Rscript":
            assert [x for x in flags - every_flag if x not in sources] == []
        if re.match(r"(scripts|tests|validation|r_reference|pymim)/", first):
            assert (ROOT / first).exists()
    named = re.findall(r"(?:warning `([a-z-]+)`|`([a-z-]+)` warns)", prose.replace("\n", " "))
    assert {"".join(pair) for pair in named} <= statements()["warnings"].keys()


def test_the_reference_lists_every_flag_name_and_function():
    assert [x for x in flags_of(*commands.commands.values()) if x not in text("reference.md")] == []
    assert [x for x in pymim.__all__ if x not in text("python.md")] == ["__version__"]
    assert [
        name for name in FUNCTIONS if name[0].isalpha() and f"`{name}`" not in text("data.md")
    ] == []


def test_the_readme_lists_every_page():
    assert [page for page in PAGES if f"(docs/{page})" not in text("README.md")] == ["README.md"]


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
                re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-")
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
