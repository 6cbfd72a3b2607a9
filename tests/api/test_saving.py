"""Saved folders are whole, and are not overwritten unasked."""

import json
import math

import pytest

import pymim
from pymim.api.records import read_record
from pymim.report import folder
from pymim.report.summary import fit_summary


def test_the_record_is_the_document_and_is_not_overwritten_unasked(cli, files, tmp_path):
    out = tmp_path / "out"
    done = cli("fit", *files, "--out", out, "--export", "draws.csv", "--json")
    assert json.loads((out / "record.json").read_text()) == done.json
    assert "--overwrite" in cli("fit", *files, "--out", out).err
    (out / "notes.txt").write_text("mine")
    assert cli("fit", *files, "--out", out, "--overwrite").status == 0
    assert {path.name for path in out.iterdir()} == {
        "record.json",
        "report.html",
        "effects.csv",
        "means.csv",
        "notes.txt",
    }
    assert cli("rerun", out / "record.json").status == 0
    files[2].write_text(files[2].read_text().replace("\n1.", "\n2.", 1))
    changed = cli("rerun", out, "--json")
    assert (changed.status, changed.json["status"]) == (1, "different")
    assert "target.csv" in changed.json["changed_inputs"][0]


def test_a_failed_save_leaves_earlier_results_whole(fit, tmp_path, monkeypatch):
    (tmp_path / "record.json").write_text("earlier")

    def full_disk(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(folder, "_report", full_disk)
    with pytest.raises(pymim.InputError, match="No space"):
        fit().save(tmp_path, overwrite=True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [
        ("record.json", "earlier")
    ]


SUMMARY = {"variable": ["x1", "x2"], "mean": [1, 0.5], "sd": [0.4, 0.2], "n": 400}
ARMS = {"arm": ["0", "B"], "n": [200, 200], "events": [120, 90]}


@pytest.mark.parametrize(
    "options",
    [
        {"target": None, "by": "group", "variance": "robust"},
        {"target": None, "target_summary": SUMMARY, "comparator_arms": ARMS, "null": 0.1},
        {"method": "delta", "comparator_arms": ARMS, "comparator": "B", "unanchored": True},
        {"formula": "cbind(y, x2) ~ trt + x1", "method": "bootstrap", "resamples": 50},
        {"alternative": "y ~ trt + x1"},
        {"method": "maic"},
    ],
)
def test_a_stored_record_gives_back_the_same_sections(fit, index, options):
    result = fit(data=index.assign(group=index.index % 2), M=100, **options)
    record = read_record(json.loads(result.to_json()))
    assert record.to_dict() == result.to_dict()
    assert (record.data, record.comparator) == (result.record.data, result.record.comparator)
    assert record.settings.event == result.record.settings.event
    assert fit_summary(record) == result.summary()


def test_the_headline_is_the_indirect_effect_if_there_is_one(fit, tmp_path):
    options = {"method": "delta", "comparator_arms": ARMS, "resamples": 10}  # the last one warns
    plain, anchored = fit(method="delta"), fit(**options)
    unanchored = fit(**options, comparator="B", unanchored=True)
    assert plain.headline.estimate == plain.estimate == anchored.estimate
    published = math.log(90 / 110 / (120 / 80))
    assert anchored.headline.estimate == pytest.approx(plain.estimate - published)
    assert unanchored.headline.effects == unanchored.indirect.effects == unanchored.effects
    for at, result in enumerate((anchored, unanchored)):
        result.save(tmp_path / str(at))
        loaded = pymim.load(tmp_path / str(at)).headline
        assert loaded.effects == result.headline.effects
        assert loaded.covariance == pytest.approx(result.headline.covariance)
        assert loaded.warnings == result.headline.warnings == result.warnings
    assert unanchored.warnings
