"""`pymim read-table`, and analyses of what it writes."""

import json

import numpy as np
import pandas as pd
import pytest

import pymim

TABLE = """Characteristic,Rival (N=200),Placebo (N=100)
"Age, mean (SD)",56.0 (9.0),59.0 (9.5)
Receptor,,
  +ve,140 (70),64 (46)
  -ve,60 (30),36 (36)
"=Weight, mean (SD)",80 (12),about 81
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    rng = np.random.default_rng(6)
    trial = {"AGE": rng.normal(60, 9, 200), "RECEPTOR": rng.choice(["+ve", "-ve"], 200)}
    trial |= {"TRT": np.arange(200) % 2, "CHG": rng.standard_normal(200)}
    pd.DataFrame(trial).to_csv(tmp_path / "trial.csv", index=False)
    (tmp_path / "table.csv").write_text(TABLE)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def fit(table, terms="AGE + RECEPTOR", **options):
    formula = f"CHG ~ TRT * ({terms})"
    return pymim.gcomp(formula, "trial.csv", "TRT", method="delta", target_summary=table, **options)


def test_a_cell_that_does_not_add_up_is_corrected_in_the_tidy_table(cli, folder):
    with pytest.raises(pymim.InputError, match=r"64 \(46\).*read-table"):
        fit("table.csv")
    run = cli("read-table", "table.csv", "--index", "trial.csv", "--out", "tidy.csv", "--json")
    document = json.loads(run.out)
    assert document["matched"] == ["AGE", "RECEPTOR"]
    assert [x["cell"] for x in document["rows"] if x["problem"]] == ["64 (46)", "about 81"]
    assert fit("tidy.csv", "AGE").estimate == fit("table.csv", "AGE").estimate
    with pytest.raises(pymim.InputError, match="no numbers yet"):
        fit("tidy.csv")
    tidy = pd.read_csv("tidy.csv")
    assert not tidy["variable"].str.startswith("=").any()
    tidy.loc[tidy["cell"] == "64 (46)", "count"] = 64
    tidy.to_csv("tidy.csv", index=False)
    (folder / "table.csv").write_text(TABLE.replace("(46)", "(64)"))
    assert fit("tidy.csv").estimate == fit("table.csv").estimate
    assert "Clear the problem" in " ".join(x.message for x in fit("tidy.csv").warnings)
    assert fit(pymim.read_table("table.csv", "trial.csv")).estimate == fit("table.csv").estimate


def test_no_file_is_replaced_unasked(cli, folder):
    command = ("read-table", "table.csv", "--index", "trial.csv", "--out")
    assert "Not matched: =Weight" in cli(*command, "tidy.csv").out
    assert "--overwrite" in cli(*command, "tidy.csv").err
    assert "one of the inputs" in cli(*command, "table.csv", "--overwrite").err
    assert (folder / "table.csv").read_text() == TABLE


def test_a_band_can_be_named_with_its_sign(cli, folder):
    (folder / "table.csv").write_text("Row,B (N=200)\nElderly,50 (25)\n")
    command = ("read-table", "table.csv", "--index", "trial.csv", "--out", "tidy.csv", "--json")
    row = json.loads(cli(*command, "--target-names", "Elderly=AGE:>=65").out)["rows"][-1]
    assert (row["variable"], row["level"], row["count"]) == ("AGE", ">=65", 50)


def test_a_record_keeps_a_frame_with_row_names(folder):
    frame = pd.DataFrame({("Arm", "B"): ["200", "56.0 (9.0)"]}, index=["n", "AGE, mean (SD)"])
    fit(frame, "AGE").save(folder / "saved")
    assert pymim.rerun(folder / "saved" / "record.json").passed
