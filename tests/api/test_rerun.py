"""Saved analyses rerun, and an edited one does not."""

import copy
import functools
import json
import operator
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import pymim
from pymim.api import rerun as rerun_module
from pymim.report import folder


@pytest.mark.parametrize(
    "options",
    [
        {"method": "bootstrap", "resamples": 50, "subset": "x2 > 0.2"},
        {
            "target": None,
            "target_summary": {"variable": ["x1", "x2"], "mean": [1, 0.5], "sd": [0.4, 0.2]},
            "marginals": {"x1": "gamma"},
            "M": 50,
        },
        {
            "target_mcse": 0.01,
            "M": 100,
            "prior_coefficients": {"trt": "normal(0, 1)"},
            "pooling": "simulation",
        },
    ],
)
def test_frames_and_options_rerun(fit, tmp_path, monkeypatch, options):
    monkeypatch.setattr(folder, "_pictures", lambda *arguments, **options: [])
    fit(**options).save(tmp_path)
    assert pymim.rerun(tmp_path).status == "identical"


@pytest.mark.parametrize("name", ["record-1", "record-1-clustered"])
def test_a_schema_1_record_still_reruns(name):
    path = Path(__file__).parent.parent / "stored" / name / "record.json"
    outcome = pymim.rerun(path)
    assert outcome.passed
    assert len(outcome.numbers) == len(list(numbers_in(json.loads(path.read_text())))) - 1  # schema


def numbers_in(value, place=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from numbers_in(value[key], (*place, key))
    elif type(value) in (int, float):
        yield place, value


@pytest.fixture
def saved(fit, target, tmp_path, monkeypatch):
    """A saved analysis, whose record can be edited and rerun many times for the cost of once."""
    monkeypatch.setattr(folder, "_pictures", lambda *arguments, **options: [])

    def save(*arguments, **options):
        fit(*arguments, **{"target": target[:200]} | options).save(tmp_path)
        path = tmp_path / "record.json"
        record, result = json.loads(path.read_text()), pymim.rerun(path).result
        fresh = json.loads(result.to_json())
        repeat = SimpleNamespace(
            to_dict=lambda: dict(fresh), problem=result.problem, estimation=result.estimation
        )
        monkeypatch.setattr(rerun_module, "analyse_quietly", lambda *a, **k: repeat)

        def rerun(edits=(), document=record):
            edited = copy.deepcopy(document)
            for place, value in dict(edits).items():
                functools.reduce(operator.getitem, place[:-1], edited)[place[-1]] = value
            path.write_text(json.dumps(edited))
            return pymim.rerun(path)

        return SimpleNamespace(record=record, fresh=fresh, rerun=rerun)

    return save


DESIGNS = {
    "indirect": {"comparator_estimate": -0.3, "comparator_std_error": 0.2},
    "subgroups": {"by": "g", "target": {"x1": [1, 2, 0, 1], "x2": [0.5] * 4, "g": list("aabb")}},
    "bootstrap": {"method": "bootstrap", "resamples": 200},
    "summary": {
        "target": None,
        "target_summary": {"variable": ["x1", "x2"], "mean": [1, 0.5], "sd": [0.4, 0.2]},
        "pooling": "simulation",
        "M": 400,
    },
}


@pytest.mark.parametrize("design", DESIGNS)
def test_every_edited_number_is_caught(saved, design):
    analysis = saved(**DESIGNS[design])
    assert analysis.rerun().status == "identical"
    numbers = [x for x in numbers_in(analysis.record) if x[0][0] not in ("schema", "settings")]
    assert len(numbers) > 50
    for place, value in numbers:
        nudged = value + 1 if type(value) is int else float(np.nextafter(value, 1e9))
        assert analysis.rerun({place: nudged}).status != "identical", place
        # To a number such as an effective sample size, 99 may be no gross edit.
        gross = 99_999 if 25 < value < 500 else 99
        assert analysis.rerun({place: gross}).status == "different", place


@pytest.mark.parametrize("design", DESIGNS)
def test_another_seed_is_within_monte_carlo_error_in_every_number(saved, fit, target, design):
    """A field that is added with Monte Carlo error, and no rule for it, fails here."""
    analysis = saved(**DESIGNS[design])
    size = analysis.record["settings"]["synthesis_size"]
    options = {"target": target[:200], "seed": 2, "synthesis_size": size} | DESIGNS[design]
    kept = {name: analysis.record[name] for name in ("settings", "provenance")}
    outcome = analysis.rerun(document=json.loads(fit(**options).to_json()) | kept)
    assert [n.path for n in outcome.numbers if n.status == "different"] == []
    assert sum(n.status == "within-monte-carlo-error" for n in outcome.numbers) > 20


def test_small_edits_are_different_where_chance_cannot_explain_them(saved):
    analysis = saved()
    for place in [
        ("effects", 0, "ratio"),
        ("effects", 0, "variance"),
        ("effects", 0, "conf_low"),
        ("covariance", 0, 0),
        ("unadjusted", 0, "estimate"),
        ("priors", 1, "scale"),
        ("diagnostics", "ess_bulk"),
    ]:
        value = functools.reduce(operator.getitem, place, analysis.record)
        assert analysis.rerun({place: value * 1.0001}).status == "different", place
    for place, value in [(("means",), []), (("unadjusted",), []), (("effects", 0, "df"), None)]:
        assert analysis.rerun({place: value}).status == "different", place
    with pytest.raises(pymim.InputError, match="not a whole"):
        analysis.rerun({("priors", 1, "scale"): 10**400})


def test_labels_are_compared_within_a_version(saved):
    analysis = saved()
    estimand = analysis.record["estimand"]
    for edit in [
        {("effects", 0, "contrast"): "0 vs 1"},
        {("effects", 0, "subgroup"): "women"},
        {("estimand",): estimand.replace("odds", "risk")},
        {("estimand",): estimand.replace("target data", "target data with x1 > 0.5")},
    ]:
        outcome = analysis.rerun(edit)
        assert (outcome.status, len(outcome.changed_labels)) == ("different", 1)
        assert analysis.rerun(edit | {("provenance", "versions", "pymim"): "0.0.1"}).passed


def test_a_finding_is_compared_unless_numbers_have_moved(saved):
    analysis = saved()
    edit = {("checks", 0, "finding"): "all is well"}
    assert analysis.rerun(edit).status == "different"
    moved = {("means", 0, "estimate"): analysis.record["means"][0]["estimate"] + 1e-5}
    assert analysis.rerun(edit | moved).status == "within-monte-carlo-error"


def test_fields_and_methods_of_later_versions(saved):
    analysis = saved()
    analysis.fresh["later"] = [{"area": 2.0, "height": 0.5, "height_mcse": 0.01}]
    assert analysis.rerun().status == "identical"
    for area, height, status in [
        (2.0, 0.51, "within-monte-carlo-error"),
        (2.0, 0.7, "different"),
        (2.01, 0.5, "different"),
    ]:
        curves = [{"area": area, "height": height, "height_mcse": 0.01}]
        assert analysis.rerun({("later",): curves}).status == status
    mean = analysis.record["means"][0]["estimate"]
    for nothing in (0.0, None):  # a method with no Monte Carlo error
        for document in (analysis.record, analysis.fresh):
            effect = document["effects"][0]
            effect |= {name: nothing for name in effect if name.endswith("mcse")}
        assert analysis.rerun().status == "identical"
        assert analysis.rerun({("means", 0, "estimate"): mean + 1e-12}).passed
        assert not analysis.rerun({("means", 0, "estimate"): mean + 1e-4}).passed


def test_the_summary_gives_the_effect_and_what_differs(cli, files, tmp_path):
    record = cli("fit", *files, "--out", tmp_path / "out", "--json").json
    record["unadjusted"][0]["estimate"] = record["effects"][0]["ratio"] = 99
    (tmp_path / "out" / "record.json").write_text(json.dumps(record))
    done = cli("rerun", tmp_path / "out")
    assert done.status == 1
    for text in ("y: estimate", "y: ratio", "unadjusted, 1 vs 0", "numbers were compared"):
        assert text in done.out
    assert "rhat" not in done.out


def test_a_run_that_was_handed_to_nuts_repeats_the_first_sampler_too(saved, monkeypatch):
    analysis, asked = saved(M=50), {}
    repeat = rerun_module.analyse_quietly
    monkeypatch.setattr(
        rerun_module, "analyse_quietly", lambda *a, **k: asked.update(k) or repeat()
    )
    outcome = analysis.rerun({("diagnostics", "handed_over_from"): {"acceptance": 0.02}})
    assert (asked["sampler"], outcome.status) == ("auto", "within-monte-carlo-error")


def test_another_version_is_named_and_judged_by_monte_carlo_error(tmp_path):
    path = (
        shutil.copytree(Path(__file__).parent.parent / "stored" / "record-1", tmp_path / "copy")
        / "record.json"
    )
    record = json.loads(path.read_text())
    record["settings"]["seed"] += 1
    record["provenance"]["versions"]["numpy"] = "0.1"
    path.write_text(json.dumps(record))
    outcome = pymim.rerun(path)
    assert outcome.status == "within-monte-carlo-error"
    assert any(text.startswith("numpy was 0.1") for text in outcome.changed_versions)
    for damaged, message in [
        (record | {"schema": 99}, "later pymim"),
        ({"schema": 1}, "not a whole"),
        ([], "not a whole"),
    ]:
        path.write_text(json.dumps(damaged))
        with pytest.raises(pymim.InputError, match=message):
            pymim.rerun(path)
