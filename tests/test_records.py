"""Saved analyses, their reports, and handing results to R."""

import json
import os
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import need, run_r

import pymim
from pymim.report import folder

HOSTILE = '<img src=x onerror="document.title=1"><script>document.title=2</script>$x^$'


@pytest.fixture
def hostile(fit, index, target):
    """A column named with HTML, and arms that are a spreadsheet formula and R code."""
    data = index.rename(columns={"x1": HOSTILE}).assign(
        trt=index["trt"].map({0: 'é"); stop("\\', 1: "=1+1"})
    )
    return fit(
        f"y ~ trt * `{HOSTILE}`",
        data,
        target=target.rename(columns={"x1": HOSTILE})[:300],
        reference='é"); stop("\\',
        M=200,
    )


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
    monkeypatch.setattr(folder, "_pictures", lambda *arguments: [])
    fit(**options).save(tmp_path)
    assert pymim.rerun(tmp_path).status == "identical"


def test_a_schema_1_record_still_reruns():
    outcome = pymim.rerun(Path(__file__).parent / "stored" / "record-1" / "record.json")
    assert outcome.passed
    assert len(outcome.numbers) == 12


def test_another_version_is_named_and_judged_by_monte_carlo_error(tmp_path):
    path = (
        shutil.copytree(Path(__file__).parent / "stored" / "record-1", tmp_path / "copy")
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


def test_a_browser_shows_html_in_a_name_as_text(hostile, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    need(not browser and "No Chromium on the PATH.", "PYMIM_REQUIRE_BROWSER")
    hostile.save(tmp_path / "out")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    flags += [
        f"--user-data-dir={tmp_path / 'profile'}",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]
    page = subprocess.run(
        [browser, *flags, "--dump-dom", (tmp_path / "out" / "report.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=180,
    ).stdout
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = (
        lambda tag, attributes: tags.append((tag, dict(attributes))),
        texts.append,
    )
    parser.feed(page)
    assert "<title>Marginal treatment effect</title>" in page
    assert HOSTILE in texts
    assert "script" not in dict(tags)
    assert [attributes["src"][:14] for tag, attributes in tags if tag == "img"] == [
        "data:image/png"
    ] * 5


def test_csv_text_cannot_become_a_formula(hostile, tmp_path):
    hostile.export("effects", tmp_path / "effects.csv")
    row = pd.read_csv(tmp_path / "effects.csv").iloc[0]
    assert row["contrast"].startswith("'=1+1")
    assert row["estimate"] == pytest.approx(hostile.estimate)
    with pytest.raises(pymim.InputError, match="overwrite"):
        hostile.export("effects", tmp_path / "effects.csv")


@pytest.mark.r
def test_the_exported_script_runs_alone_and_agrees(hostile, tmp_path):
    hostile.export("script", tmp_path / "analysis.R")
    printed = run_r(
        'source("analysis.R"); cat("", result$effects$estimate, result$effects$variance)', tmp_path
    )
    estimate, variance = map(float, printed.split()[-2:])
    assert estimate == pytest.approx(hostile.estimate, abs=4 * np.sqrt(2) * hostile.mcse)
    assert variance == pytest.approx(
        hostile.variance, abs=4 * np.sqrt(2) * hostile.effect.variance_mcse
    )


@pytest.mark.r
def test_r_reads_our_rds_and_we_take_rstanarms_draws(fit, index, target, tmp_path):
    result = fit(data=index.assign(trt=index["trt"].map({0: "Placebo", 1: "Drug"})), M=20)
    for what in ("effects", "means", "draws", "syntheses"):
        result.export(what, tmp_path / f"{what}.rds")
    index.to_csv(tmp_path / "index.csv")
    printed = run_r(
        """
        s <- readRDS("syntheses.rds")
        cat(readRDS("effects.rds")$estimate, readRDS("means.rds")$estimate[1],
            readRDS("draws.rds")$`trtDrug:x1`[3],
            mean(sapply(split(s, s$.synthesis), function(d) coef(glm(y ~ trt, binomial, d))[2])))
        fit <- rstanarm::stan_glm(y ~ trt * (x1 + x2), binomial, read.csv("index.csv"),
                                  chains = 1, seed = 1, refresh = 0)
        saveRDS(as.data.frame(fit), "theirs.rds")
        """,
        tmp_path,
    )
    expected = [
        result.estimate,
        result.means[0].estimate,
        result.draws["trtDrug:x1"][2],
        result.estimate,
    ]
    assert list(map(float, printed.split())) == pytest.approx(expected, rel=1e-5)
    theirs, ours = fit(draws=tmp_path / "theirs.rds"), fit()
    assert theirs.estimate == pytest.approx(ours.estimate, abs=4 * np.hypot(theirs.mcse, ours.mcse))
