"""A plan, from its file to its table; and opening what was saved."""

import json
import shutil
from pathlib import Path

import docx
import pandas as pd
import pytest

import pymim
from pymim.api.plans import running
from pymim.estimands.effects import wald_effects

STORED = Path(__file__).parent.parent / "stored"
HOSTILE = "=1+1 {\\par} <b> é 😀"
DEFAULTS = """[defaults]
index = "index.csv"
treatment = "trt"
formula = "y ~ trt + x1"
method = "delta"
"""


@pytest.fixture
def plan(tmp_path, index):
    def write(*analyses):
        index.assign(copy=index["y"], w=index["x2"].abs()).to_csv(
            tmp_path / "index.csv", index=False
        )
        parts = [f"[[analysis]]\nname = '{name}'\n{more}\n" for name, more in analyses]
        (tmp_path / "plan.toml").write_text(DEFAULTS + "".join(parts), encoding="utf-8")
        return tmp_path / "plan.toml"

    return write


def test_the_table_has_the_analysiss_own_figures(plan, index):
    results = pymim.run(plan(("Main", 'scale = "rd"\nsubset = "x2 > 0.4"')))
    row, rows = results.tidy().iloc[0], index[index["x2"] > 0.4]
    alone = pymim.gcomp("y ~ trt + x1", rows, "trt", method="delta", scale="rd")
    assert row["estimate"] == pytest.approx(alone.estimate)
    assert row["active_mean"] - row["control_mean"] == pytest.approx(alone.estimate)
    assert [row["active_n"], row["active_events"]] == list(
        rows.query("trt == 1")["y"].agg(["size", "sum"])
    )
    assert row["effect_text"].startswith(f"−{-100 * alone.estimate:.1f} (")
    assert row["population"] == "x2 > 0.4"
    assert "standardized to the analysed patients" in row["notes"]


def test_every_fault_is_found_before_anything_runs(plan, tmp_path):
    path = plan(("Good", ""), ("A", 'formula = "y ~ trt + nil"'), ("B", 'scale = "rmst"'))
    with pytest.raises(pymim.InputError, match=r"2 of the 3.*In 'A'.*In 'B'"):
        pymim.run(path, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("analyses", "words"),
    [
        ([("A", "sedd = 1")], "seed"),
        ([("A", ""), ("A", "")], "name of its own"),
        ([("A", 'target = "C:\\data"')], "forward slashes"),
        ([("A", 'formula = ""')], "lacks 'formula'"),
        ([], "no analysis"),
    ],
)
def test_mistakes_in_a_plan(plan, analyses, words):
    with pytest.raises(pymim.InputError, match=words):
        pymim.run(plan(*analyses))


def test_a_failure_costs_only_its_own_analysis(plan, cli, tmp_path):
    path, out = plan((HOSTILE, ""), ("Separated", 'formula = "y ~ trt + copy"')), tmp_path / "out"
    assert cli("run", path, "--out", out, "--jobs", 1).status == 1
    table = pd.read_csv(out / "results.csv")
    assert list(table["analysis"]) == [f"'{HOSTILE}", "Separated"]
    assert table["notes"][1].startswith("Failed")
    cells = docx.Document(out / "results.docx").tables[0].column_cells(0)
    assert {f"{HOSTILE} [1]", "Separated [2]", "Failed"} <= {cell.text for cell in cells}
    assert (
        r"=1+1 \u123?\u92?par\u125? <b> \u233? \u-10179?\u-8704?"
        in (out / "results.rtf").read_text()
    )
    assert "<b>" not in (out / "report.html").read_text(encoding="utf-8")
    assert pymim.load(out).tidy()["estimate"][0] == pytest.approx(table["estimate"][0])
    again = pymim.rerun(out)
    assert (again.status, again.passed) == ("identical", False)
    assert "--overwrite" in cli("run", path, "--out", out).err


def test_a_rerun_finds_one_changed_record(plan, tmp_path):
    pymim.run(plan(("A", ""), ("B", 'scale = "rd"')), tmp_path / "out", jobs=1)
    assert pymim.rerun(tmp_path / "out").passed
    path = tmp_path / "out" / "02-b" / "record.json"
    record = json.loads(path.read_text())
    record["effects"][0]["estimate"] += 0.01
    path.write_text(json.dumps(record))
    assert pymim.rerun(tmp_path / "out").status == "different"


def test_fewer_events_are_favoured_on_every_scale(plan, timed, tmp_path):
    timed[0].to_csv(tmp_path / "timed.csv", index=False)
    model = 'index = "timed.csv"\nformula = "Surv(time, event) ~ trt + x"\nbetter = "lower"'
    axes = pymim.run(plan(("A", f'{model}\nscale = "log-hr,rmst"'))).plot().axes
    assert [axis.get_title("left") for axis in axes] == ["← Favours trt = 1", "← Favours trt = 0"]


@pytest.mark.r
def test_r_beside_each(plan, monkeypatch):
    path = plan(("A", ""))
    assert "agrees" in running.run(path, compare=True).summary()
    monkeypatch.setattr("pymim.estimators.delta.wald_effects", _too_precise)
    results = running.run(path, compare=True)
    assert not results.passed
    assert "DIFFERS" in results.summary()


def _too_precise(labels, estimates, covariance, *rest):
    return wald_effects(labels, estimates, covariance / 2, *rest)


@pytest.mark.parametrize(
    "record", sorted(STORED.glob("**/record.json")), ids=lambda x: x.parent.name
)
def test_every_stored_record_opens_without_its_data(record, tmp_path):
    saved = pymim.load(shutil.copy(record, tmp_path))
    stored = json.loads(record.read_text(encoding="utf-8"))
    assert saved.to_dict() == stored
    assert list(saved.tidy()["estimate"]) == [x["estimate"] for x in stored["effects"]]
    assert stored["effects"][0]["contrast"] in saved.summary()


def test_the_stored_plan_opens_and_reruns():
    assert len(pymim.load(STORED / "plan-1" / "results").tidy()) == 6
    assert pymim.rerun(STORED / "plan-1" / "results").passed


@pytest.mark.parametrize("analyses", [[], [{"name": "A", "folder": "01-a", "error": "It failed."}]])
def test_a_damaged_plan_is_refused(tmp_path, analyses):
    (tmp_path / "plan.json").write_text(
        json.dumps({"schema": 1, "title": "", "analyses": analyses})
    )
    with pytest.raises(pymim.InputError, match="not a whole plan"):
        pymim.rerun(tmp_path)
