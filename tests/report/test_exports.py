"""Reports and exports: users' text stays text, and R reads what we write."""

import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from conftest import need, run_r

import pymim
from pymim.bridge import script as r_script
from pymim.bridge.installation import rscript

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
    flags.append(f"--user-data-dir={tmp_path / 'profile'}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    page = subprocess.run(
        [browser, *flags, "--dump-dom", (tmp_path / "out" / "report.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=180,
    ).stdout
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(page)
    assert " versus " in page.partition("</title>")[0]
    assert HOSTILE in texts
    assert "script" not in dict(tags)
    assert [attributes["src"][:14] for tag, attributes in tags if tag == "img"] == [
        "data:image/png"
    ] * 6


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
@pytest.mark.parametrize("has_utf8", [True, False])
def test_the_exported_script_finds_a_locale_or_stops(fit, index, tmp_path, monkeypatch, has_utf8):
    if not has_utf8:
        monkeypatch.setattr(r_script, "UTF8_LOCALES", ("xx_XX.UTF-8",), raising=False)
    data = index.rename(columns={"x1": "âge"})
    result = fit("y ~ trt * âge", data, target=data[:50], method="bootstrap", resamples=200)
    result.export("script", tmp_path / "analysis.R")
    done = subprocess.run(
        [rscript(), "-e", 'source("analysis.R"); cat("", result$effects$estimate)'],
        cwd=tmp_path,
        env=os.environ | {"LC_ALL": "xx_XX.UTF-8"},
        capture_output=True,
        text=True,
    )
    if has_utf8:
        assert float(done.stdout.split()[-1]) == pytest.approx(result.estimate, abs=6 * result.mcse)
    else:
        assert "need a UTF-8 locale" in done.stderr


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
