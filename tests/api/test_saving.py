"""Saved folders are whole, and are not overwritten unasked."""

import json

import pytest

import pymim
from pymim.report import folder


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
