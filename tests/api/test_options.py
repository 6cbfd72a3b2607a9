"""Each option is declared once, and shows everywhere."""

import inspect
import re
import runpy
from pathlib import Path

import pytest
from conftest import codes

import pymim
from pymim.cli.commands import cli as commands
from pymim.endpoints.registry import registered_names
from pymim.errors import naming_flags, opt
from pymim.estimators.registry import ESTIMATORS
from pymim.options import OPTIONS, flag_of


def test_the_written_files_are_current():
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "write_options.py"))
    for name in ("keywords", "reference"):
        written = script[name.upper()].read_text(encoding="utf-8")
        assert written == script[f"{name}_text"](), "Run scripts/write-options."


def test_every_option_is_a_keyword_a_flag_and_in_the_docstring():
    flags = {flag for parameter in commands.commands["fit"].params for flag in parameter.opts}
    for name in OPTIONS:
        assert name in inspect.signature(pymim.mim).parameters
        assert re.search(f"^{name}(, M)?$", pymim.mim.__doc__, re.M)
        assert flag_of(name) in flags


def test_the_help_names_everything_that_is_registered():
    names = {"method": ESTIMATORS} | {x: registered_names()[x] for x in ("family", "scale")}
    for option, choices in names.items():
        assert [name for name in choices if name not in OPTIONS[option].help] == []
    assert {name for each in ESTIMATORS.values() for name in each.options} <= set(OPTIONS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resamples": 50}, '`resamples` has no effect under method="mim"'),
        ({"method": "bayes", "pooling": "normal"}, "`pooling` has no effect"),
        ({"method": "bootstrap", "resamples": 100, "M": 50}, "`syntheses` has no effect"),
    ],
)
def test_an_unused_option_gets_a_warning(fit, options, message):
    with pytest.warns(pymim.PymimWarning, match=message):
        assert codes(fit(**options)) == ["unused-option"]
    assert codes(fit(M=500, pooling="normal")) == []


def test_messages_name_keywords_in_python_and_flags_on_the_command_line(fit, cli, files):
    with pytest.raises(pymim.InputError, match='Use synthesis="resampled"'):
        fit(target_weights="x2", synthesis="fixed")
    done = cli("fit", *files, "--target-weights", "x2", "--synthesis", "fixed")
    assert "Use --synthesis resampled" in done.err


@pytest.mark.parametrize(
    ("name", "values", "keyword", "flag"),
    [
        ("overwrite", (), "overwrite=True", "--overwrite"),
        ("target_weights", (), "`target_weights`", "--target-weights"),
        ("missing", ("impute",), 'missing="impute"', "--missing impute"),
        ("horizon", (24.0,), "horizon=24", "--horizon 24"),
        ("subset", ("AGE >= 18",), 'subset="AGE >= 18"', "--subset 'AGE >= 18'"),
        ("marginals", ("crp", "gamma"), 'marginals={"crp": "gamma"}', "--marginals 'crp=gamma'"),
    ],
)
def test_an_option_spells_itself_for_the_reader(name, values, keyword, flag):
    for is_command, expected in {False: keyword, True: flag}.items():
        with naming_flags(is_command):
            assert (opt[name](*values) if values else opt[name]) == expected


def test_a_users_text_that_looks_like_a_flag_is_not_respelled(fit):
    with pytest.raises(pymim.InputError, match="arm --missing drop"):
        fit(treatment="arm --missing drop")


def test_messages_name_only_real_options_and_never_as_literal_flags():
    """Most messages are rare, and a misspelled option would raise in place of the message."""
    flags = re.compile(f"(?<![-\\w])({'|'.join(map(flag_of, OPTIONS))})\\b")
    package = Path(pymim.__file__).parent
    for path in set(package.rglob("*.py")) - {*package.glob("cli/*"), package / "errors.py"}:
        source = path.read_text(encoding="utf-8")
        assert flags.findall(source) + re.findall("--{", source) == [], path
        assert all(opt[name] for name in re.findall(r"\bopt\.(\w+)", source))


def test_the_types_that_functions_return_are_exported(fit):
    result = fit(M=50)
    assert isinstance(result.means[0], pymim.ArmMean)
    for name in pymim.__all__:
        if inspect.isfunction(function := getattr(pymim, name)):
            returned = inspect.signature(function).return_annotation
            if returned.__module__.startswith("pymim"):
                assert getattr(pymim, returned.__name__) is returned
