"""Commands as Windows and a keyboard deliver them."""

import importlib
import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import click
import pytest

from pymim.cli import main

ROOT = Path(__file__).parents[2]


def test_windows_does_not_expand_a_formula(files, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "y~trt+x2+x1").touch()  # which the formula matches, as a pattern
    arguments = [files[0], "--formula", "y~trt*x1", "--treatment", "trt", "--method", "delta"]
    monkeypatch.setattr(sys, "argv", ["pymim", "fit", *map(str, arguments), "--json"])
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    with pytest.raises(SystemExit):
        main()
    assert '"formula": "y~trt*x1"' in capsys.readouterr().out


def test_single_quotes_in_cmd_are_explained(cli, files):
    done = cli("fit", files[0], "--formula", "'y", "~", "trt'", "--treatment", "trt")
    assert "Use double quotes" in done.err


def test_no_example_puts_an_argument_in_single_quotes():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    lines = [line for page in pages for line in page.read_text(encoding="utf-8").splitlines()]
    assert [line for line in lines if re.search(r"(--[a-z-]+|pip install|such as) '", line)] == []


def test_only_a_saved_simulation_is_said_to_resume(cli, files, monkeypatch, tmp_path):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("pymim.api.analysis.analyse_quietly", interrupt)
    monkeypatch.setattr(
        importlib.import_module("pymim.evidence.studies.simulate"), "simulate", interrupt
    )
    done = cli("fit", *files, "--out", tmp_path / "out")
    assert (done.status, done.err.strip()) == (130, "Interrupted.")
    assert "resumes" not in cli("simulate").err
    assert "resumes" in cli("simulate", "--out", tmp_path / "out").err
