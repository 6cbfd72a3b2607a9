"""`pymim reconstruct`, its function, and its checks in the dossier."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from pymim.api.published import reconstruct
from pymim.cli.commands import reconstruct as command
from pymim.errors import PymimWarning
from pymim.evidence.dossier.catalogue import VALIDATIONS
from pymim.evidence.dossier.validation import Context
from pymim.evidence.studies.example_files import digitize, simulated_arms

LABEL = "=$_a^$ drug"


@pytest.fixture
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(1)
    arms = simulated_arms(rng)
    worse = arms["control"] * [0.7, 1]  # so that the ratio has a known direction
    frames = digitize({"control": worse, LABEL: arms["active"]}, "traced", rng)
    for frame, name in zip(frames, ("curve.csv", "risk.csv"), strict=True):
        frame.to_csv(name, index=False)
    return frames


def run(*more, out="patients.csv"):
    return CliRunner().invoke(command, ["curve.csv", "--at-risk", "risk.csv", "--out", out, *more])


def test_the_command_writes_what_the_function_gives(tables, tmp_path):
    assert f"Hazard ratio, {LABEL} vs control: 0." in run().stdout
    written, given = pd.read_csv("patients.csv"), reconstruct(*tables)
    assert list(written) == list(given) == ["arm", "time", "event"]
    assert np.allclose(written[["time", "event"]], given[["time", "event"]])
    assert written["arm"].unique().tolist() == ["control", f"'{LABEL}"]
    assert (tmp_path / "patients.png").read_bytes().startswith(b"\x89PNG")
    assert "already holds" in str(run().exception)


def test_json_and_totals(tables, tmp_path):
    done = run("--json", "--events", f"{LABEL}=20", "--plot", "overlay.pdf")
    document = json.loads(done.stdout)
    assert [arm["published_events"] for arm in document["arms"]] == [None, 20]
    assert [warning["code"] for warning in document["warnings"]] == ["reconstruction-misfit"]
    assert (tmp_path / "overlay.pdf").read_bytes().startswith(b"%PDF")


def test_an_input_is_never_replaced(tables):
    assert "one of the inputs" in str(run("--overwrite", out="curve.csv").exception)


def test_the_function_warns_and_plots(tables, tmp_path):
    with pytest.warns(PymimWarning, match="no number at risk"):
        reconstruct(tables[0], tables[1].query("time == 0"), plot="overlay.svg")
    assert (tmp_path / "overlay.svg").exists()


@pytest.mark.r
def test_r_reads_the_same_curve():
    evidence = VALIDATIONS["r.reconstruction"].run(Context())
    assert [x.name for x in evidence.comparisons if not x.passed] == []
