"""Rates, the count of patients, and text on other people's terminals and spreadsheets."""

import codecs
import contextlib
import io
import os
import subprocess
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from conftest import codes, pymim_command, run_r

import pymim
from pymim.evidence.studies.cases import analyse_case, rates_case
from pymim.evidence.studies.pitfalls import PITFALLS
from pymim.report import figures as fonts
from pymim.report.estimand import estimand_attributes


def test_rates_are_per_unit_of_exposure():
    case = rates_case(np.random.default_rng(1), 400, method="delta", target=None)
    result = analyse_case(replace(case, formula="y ~ trt + offset(log(years))"))
    totals = case.index.groupby("trt")[["y", "years"]].sum()
    assert list(result.rates["estimate"]) == pytest.approx(list(totals["y"] / totals["years"]))
    assert "Rate per unit exposure" in result.summary()


@pytest.mark.r
def test_the_unadjusted_rate_ratio_has_the_familys_variance(tmp_path):
    case = PITFALLS["Overdispersed counts"].generate(np.random.default_rng(1)).case
    case.index.to_csv(tmp_path / "trial.csv")
    printed = run_r(
        """d <- read.csv("trial.csv"); f <- y ~ trt + offset(log(years))
        fits <- list(glm(f, poisson, d), MASS::glm.nb(f, d))
        for (fit in fits) cat(coef(summary(fit))[2, 1:2], "")""",
        tmp_path,
    )
    rows = [
        analyse_case(case, family=x, M=100).unadjusted[0] for x in ("poisson", "negative-binomial")
    ]
    ours = [figure for row in rows for figure in (row.estimate, row.std_error)]
    assert ours == pytest.approx(list(map(float, printed.split())), rel=1e-4)
    assert analyse_case(case, method="delta", variance="robust").unadjusted[0].std_error > ours[1]


def test_mild_overdispersion_is_reported():
    rng = np.random.default_rng(1)
    case = rates_case(rng, 2000, method="delta")
    mild = case.index.assign(y=case.index["y"] + rng.binomial(case.index["y"], 0.12))
    assert "variance-misfit" not in codes(analyse_case(case))
    assert "overdispersed" in analyse_case(replace(case, index=mild)).warnings[-1].message


@pytest.mark.parametrize(
    ("subset", "not_analysed", "without_row"),
    [("visit == 2", 100, 100), ("visit == 2 & x2 > 0.5", None, None), ("visit == 1", 0, 0)],
)
def test_patients_with_no_analysed_row(fit, index, subset, not_analysed, without_row, tmp_path):
    first = index.assign(USUBJID=index.index, visit=1)
    visits = pd.concat([first, first[100:].assign(visit=2)])
    if not_analysed is None:
        without_row = (first[:100]["x2"] > 0.5).sum()
        not_analysed = without_row + (first["x2"] <= 0.5).sum()
    result = fit(data=visits, subset=subset, method="delta")
    counts = result.to_dict()["data"]["index"]["patients"]
    assert (counts["not_analysed"], counts["without_row"]) == (not_analysed, without_row)
    assert ("outcomes-missing" in codes(result)) == bool(without_row)
    words = dict(estimand_attributes(result.problem))["Missing data"]
    assert ("No value" in words) == (not_analysed == 0)
    if subset == "visit == 2":
        result.save(tmp_path)
        assert pymim.rerun(tmp_path).status == "identical"


def test_a_summary_prints_on_a_windows_stream(fit, index):
    data = index.assign(trt=np.resize(["Placebo", "Médicament", "試験薬"], len(index)))
    result = fit("y ~ trt + x1", data, method="delta", reference="Placebo")
    with contextlib.redirect_stdout(stream := io.TextIOWrapper(io.BytesIO(), "cp1252")):
        print(result.summary(), result, repr(result))
    stream.seek(0)
    printed = stream.read()
    assert "Médicament" in printed
    assert "F(2, Inf)" in printed
    assert "試験薬" in result.summary()


def test_a_plans_minus_signs(index, tmp_path):
    index.to_csv(tmp_path / "index.csv")
    (tmp_path / "plan.toml").write_text(
        '[[analysis]]\nname = "A"\nindex = "index.csv"\ntreatment = "trt"\n'
        'formula = "y ~ trt"\nscale = "rd"\nmethod = "delta"'
    )
    command = pymim_command("run", tmp_path / "plan.toml", "--out", tmp_path / "out")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    printed = subprocess.run(command, capture_output=True, env=environment, check=True).stdout
    table = tmp_path / "out" / "results.csv"
    assert pd.read_csv(table)["effect_text"][0].replace("−", "-").encode() in printed
    assert table.read_bytes().startswith(codecs.BOM_UTF8 + b"analysis,")
    assert (tmp_path / "out" / "01-a" / "effects.csv").read_bytes().startswith(b"contrast,")


@pytest.mark.r
def test_r_reads_a_csv_file_that_is_marked_for_excel(fit, index, tmp_path):
    data = index.assign(trt=index["trt"].map({0: "Placebo", 1: "Lääke"}))
    fit(data=data, method="delta").export("effects", tmp_path / "effects.csv")
    assert (tmp_path / "effects.csv").read_bytes().startswith(codecs.BOM_UTF8)
    assert run_r('cat(read.csv("effects.csv")$contrast)', tmp_path) == "Lääke vs Placebo"


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1252", ["Lumelääke", "Lääke"]),
        ("cp1251", ["Плацебо", "Препарат"]),
        ("cp1253", ["Εικονικό φάρμακο", "Θεραπεία"]),
        ("cp932", ["プラセボ群", "実薬群"]),
    ],
)
def test_windows_code_pages(fit, index, encoding, labels, tmp_path):
    data = index.assign(trt=np.array(labels)[index["trt"]])
    data.to_csv(tmp_path / "trial.csv", encoding=encoding, index=False)
    result = fit(data=tmp_path / "trial.csv", reference=labels[0], method="delta")
    assert result.effect.contrast == f"{labels[1]} vs {labels[0]}"


def test_a_label_takes_a_fallback_font_or_warns(fit, index, monkeypatch):
    # Matplotlib's own STIX font has this letter, and its default font does not.
    stix = str(Path(matplotlib.get_data_path()) / "fonts" / "ttf" / "STIXGeneral.ttf")
    monkeypatch.setattr(fonts, "_installed", lambda: {"STIXGeneral": stix})
    monkeypatch.setattr(fonts, "_fallbacks", fonts._fallbacks.__wrapped__)

    def first_label(name):
        data = index.assign(trt=index["trt"].map({0: "Placebo", 1: name}))
        return fit(data=data, method="delta").plot().axes[0].get_yticklabels()[0]

    assert first_label("\N{CIRCLED LATIN CAPITAL LETTER A}").get_fontfamily()[-1] == "STIXGeneral"
    with pytest.warns(pymim.PymimWarning, match="No installed font"):
        first_label("試験薬")


@pytest.mark.parametrize(
    "subset",
    [
        "part == 'A' & visit == 2 & base > 0.5",
        "(x2 > 0.6 & visit == 2 | x1 > 1 & visit == 2) & part == 'A'",
    ],
)
def test_a_condition_on_the_wanted_row_is_not_dropout(fit, index, subset):
    first = index.assign(USUBJID=index.index, part="A", base=index["x2"])
    rows = pd.concat([first, first.assign(part="B", base=index["x1"])])
    result = fit(
        data=pd.concat([rows.assign(visit=x) for x in (1, 2)]), subset=subset, method="delta"
    )
    counts = result.to_dict()["data"]["index"]["patients"]
    assert counts["without_row"] == 0 < counts["not_analysed"]
