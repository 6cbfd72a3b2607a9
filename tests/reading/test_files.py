"""One data set, saved in many ways, gives one result; or a message that names the place."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from conftest import codes, run_r

import pymim

FORMULA = "y ~ trt * x + site"


@pytest.fixture
def frame(index):
    rows = index[::5].reset_index(drop=True)
    site = np.resize(["Bâle", "Oslo", "New York"], len(rows))
    return pd.DataFrame(
        {
            "x": (rows["x1"] - 1).round(1),
            "site": site,
            "trt": rows["trt"],
            "y": rows["y"].mask(rows.index == 4),
        }
    )


@pytest.fixture
def estimate(plug_in):
    return lambda source, **options: plug_in(FORMULA, source, target=None, **options)


def lines(frame, **options):
    return frame.to_csv(index=False, **options).splitlines()


TEXT_VARIANTS = {
    "tabs": lambda f: f.to_csv(sep="\t", index=False).encode(),
    "pipes, quoted": lambda f: f.to_csv(sep="|", quoting=1, index=False, na_rep="NA").encode(),
    "decimal commas": lambda f: f.to_csv(sep=";", decimal=",", na_rep="NA").encode(),
    "quoted decimal commas": lambda f: f.to_csv(decimal=",").encode(),
    "byte-order mark": lambda f: f.to_csv(index=False).encode("utf-8-sig"),
    "utf-16": lambda f: f.to_csv(sep="\t").encode("utf-16"),
    "utf-16, no mark": lambda f: f.to_csv().encode("utf-16-le"),
    "cp1252": lambda f: f.to_csv(lineterminator="\r\n").encode("cp1252"),
    "decomposed accents": lambda f: f.to_csv().replace("â", "a\u0302", 5).encode(),
    "old mac endings": lambda f: "\r".join(lines(f)).encode(),
    "title": lambda f: "\n".join(["Trial 7, final; locked", ",,,", *lines(f)]).encode(),
    "sep line": lambda f: "\n".join(["sep=;", *lines(f, sep=";")]).encode(),
    "blank rows": lambda f: "\n\n,,,\n".join(lines(f)).encode(),
    "stray spaces": lambda f: "\n".join(
        line.replace(",", " , ") + " " for line in lines(f)
    ).encode(),
    "sas missing": lambda f: "\n".join(lines(f, na_rep=".")).encode(),
    "footnote": lambda f: "\n".join([*lines(f), "Source: the sponsor"]).encode(),
    "gzip": lambda f: gzip.compress(f.to_csv().encode()),
}


@pytest.mark.parametrize("name", TEXT_VARIANTS)
def test_text_files(name, frame, estimate, tmp_path):
    (tmp_path / "trial.csv").write_bytes(TEXT_VARIANTS[name](frame))
    assert estimate(tmp_path / "trial.csv") == estimate(frame)


WRITERS = {
    "xlsx": lambda f, path: f.to_excel(path, startrow=2, startcol=1),
    "parquet": lambda f, path: f.to_parquet(path),
    "dta": lambda f, path: f.to_stata(path, version=118),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("ending", WRITERS)
def test_binary_files_whole_and_cut_short(ending, frame, estimate, tmp_path):
    path = tmp_path / f"trial.{ending}"
    WRITERS[ending](frame, path)
    assert estimate(path) == pytest.approx(estimate(frame), rel=1e-12)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 1])
    with pytest.raises(pymim.InputError, match=f"trial.{ending}"):
        estimate(path)


@pytest.mark.r
def test_files_saved_by_r(frame, fit, tmp_path):
    frame.to_csv(tmp_path / "source.csv", index=False)
    run_r(
        """
        d <- read.csv("source.csv", encoding = "UTF-8")
        write.csv(d, "a.csv"); write.csv2(d, "b.csv"); write.table(d, "c.txt"); saveRDS(d, "d.rds")
        other <- data.frame(z = 1); save(d, other, file = "e.RData")
        haven::write_xpt(d, "f.xpt"); haven::write_dta(d, "g.dta"); haven::write_sav(d, "h.sav")
        suppressWarnings(haven::write_sas(d, "i.sas7bdat"))
        saveRDS(haven::read_dta("g.dta"), "j.rds", compress = "xz")
        d$site <- factor(d$site, c("Oslo", "unused", "New York", "B\\u00e2le"))
        saveRDS(d, "ordered.rds")
        haven::write_sav(d, "ordered.sav"); haven::write_dta(d, "ordered.dta")
        saveRDS(haven::read_sav("ordered.sav"), "ordered.labelled.rds")
        write.csv(transform(d, site = ifelse(site == "Oslo", "NA", "EU")), "region.csv")
        """,
        tmp_path,
    )
    expected, saved = fit(FORMULA, frame, target=None, M=100), sorted(tmp_path.glob("?.*"))
    assert len(saved) == 10
    for path in saved:
        assert fit(FORMULA, path, target=None, M=100).estimate == pytest.approx(
            expected.estimate, rel=1e-9
        ), path.name
    for path in tmp_path.glob("ordered.*"):
        assert list(fit(FORMULA, path, target=None).draws)[3:5] == ["siteNew York", "siteBâle"], (
            path.name
        )
    assert "siteNA" in fit(FORMULA, tmp_path / "region.csv", target=None).draws


def test_polars_and_nullable_frames(frame, estimate):
    expected = estimate(frame)
    assert estimate(pl.from_pandas(frame).lazy()) == expected
    assert (
        estimate(pl.from_pandas(frame).with_columns(pl.col("site").cast(pl.Categorical)))
        == expected
    )
    assert estimate(frame.convert_dtypes().astype({"trt": "uint8"})) == expected
    assert estimate(frame.astype(object).set_axis([7] * len(frame))) == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("unknown,Oslo,1,0", r"'x' has 'unknown' in line 11 of trial.csv among numbers"),
        ("<0.5,Oslo,1,0", r"'<0.5' in line 11"),
        ("inf,Oslo,1,0", r"'x' has inf in line 11"),
        ("0.5,oslo,1,0", r"'oslo' in line 11 of trial.csv and 'Oslo'"),
        ("0.5,New  York,1,0", r"line 11 .* only in case or spaces"),
        ("0.5,Oslo,1", r"Line 11 of trial.csv has 3 cells"),
        ("0,5,Oslo,1,0", r"Line 11 of trial.csv has 5 cells"),
        ('0.5,"Oslo,1,0', r"quote opens in line 11"),
        ("x,site,trt,y", r"Line 11 of trial.csv repeats the header"),
    ],
)
def test_a_bad_line_is_named(line, message, frame, estimate, tmp_path):
    rows = lines(frame)
    (tmp_path / "trial.csv").write_text("\n".join([*rows[:10], line, *rows[10:]]), encoding="utf-8")
    with pytest.raises(pymim.InputError, match=message):
        estimate(tmp_path / "trial.csv")


def test_thousands_or_decimals_is_asked(frame, fit, tmp_path):
    whole = frame.assign(x=(frame["x"] * 1000 + 5001).round())
    whole.assign(x=whole["x"].map("{:,.0f}".format)).to_csv(tmp_path / "trial.csv")
    with pytest.raises(pymim.InputError, match="`decimal`"):
        fit(FORMULA, tmp_path / "trial.csv", target=None)
    assert (
        fit(FORMULA, tmp_path / "trial.csv", target=whole, decimal=".").estimate
        == fit(FORMULA, whole, target=whole).estimate
    )


def test_a_total_row_is_refused(frame, estimate, tmp_path):
    (tmp_path / "trial.csv").write_text(
        "\n".join([*lines(frame), "3.5,Total,100,97"]), encoding="utf-8"
    )
    with pytest.raises(pymim.InputError, match="summary row"):
        estimate(tmp_path / "trial.csv")


def test_several_sheets(frame, estimate, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        frame[:50].to_excel(book, sheet_name="interim")
        frame.to_excel(book, sheet_name="final")
    with pytest.raises(pymim.InputError, match="'interim', 'final'"):
        estimate(tmp_path / "book.xlsx")
    assert estimate(tmp_path / "book.xlsx", table="final") == estimate(frame)


def test_subsets_of_an_adam_file(frame, estimate, plug_in, tmp_path):
    adam = pd.concat(
        [
            frame.assign(PARAMCD="RESP", FL="Y"),
            frame.assign(PARAMCD="NOTE", FL="Y", y="text"),
            frame.assign(PARAMCD="RESP", FL=""),
        ]
    )
    adam.to_csv(tmp_path / "adeff.csv")
    condition = 'PARAMCD == "RESP" & FL %in% c("Y")'
    assert estimate(tmp_path / "adeff.csv", subset=condition) == estimate(frame)
    assert estimate(frame, target_subset="x > 0") == plug_in(
        FORMULA, frame, target=frame[frame["x"] > 0]
    )
    with pytest.raises(pymim.InputError, match="Did you mean 'RESP'"):
        estimate(tmp_path / "adeff.csv", subset="PARAMCD == 'resp'")


def test_codes_for_missing_and_padded_codes(frame, fit, estimate):
    assert estimate(frame.fillna(-99), na_values=-99) == estimate(frame)
    assert "nearly-binary" in codes(fit(FORMULA, frame.fillna(-99), target=None))
    padded = np.resize(["01", "02", "10"], len(frame))
    assert "numbers-as-labels" in codes(
        fit(FORMULA, frame.assign(x=np.random.default_rng(1).permutation(padded)), target=None)
    )
    assert "numbers-as-labels" not in codes(fit(FORMULA, frame.assign(site=padded), target=None))
