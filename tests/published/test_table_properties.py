"""Known populations, printed in many layouts and by real table packages, are read back."""

import numpy as np
import pytest
from conftest import need, run_r
from table_layouts import TERMS, Printer, pick, saved, study

import pymim
from pymim.api.prepare import read_problem
from pymim.api.published import read_table_quietly
from pymim.report.formats import write_csv

COLUMNS = ["AGE", "CRP", "SEX", "DIAB", "ECOG", "KIND"]
MOST_REFUSED = 0.05


def misreadings(table, trial, published):
    """What differs from the population by more than the table's rounding can explain."""
    target = read_problem(f"y ~ TRT + {TERMS}", trial, "TRT", target_summary=table).target
    wrong = [] if target.counts.published_size == len(published) else ["size"]
    for row in target.summary_fit:
        column, (statistic, _, level) = published[row.covariate], row.statistic.partition(" ")
        arms = [x.dropna() for _, x in column.groupby(published["ARM"])]
        if statistic == "proportion":
            truths, allowed = [(column.dropna().astype(str) == level).mean()], 0.003
        elif statistic in ("median", "q1", "q3"):
            share = {"q1": 0.25, "median": 0.5, "q3": 0.75}[statistic]
            by_arm = np.average([x.quantile(share) for x in arms], weights=list(map(len, arms)))
            truths, allowed = [column.quantile(share), by_arm], 0.06
        else:
            truths, allowed = [column.agg({"sd": "std"}.get(statistic, statistic))], 0.1
            if statistic == "mean":  # a table that does not count the missing allows only this
                sizes = published.groupby("ARM").size()
                truths.append(np.average([x.mean() for x in arms], weights=sizes))
        if min(abs(row.published - truth) for truth in truths) > allowed:
            wrong.append(f"{row.covariate} {row.statistic}")
    return wrong


def outcomes(tables):
    """The tables that are misread, and those that are refused."""
    misread, refused = {}, {}
    for seed, (table, trial, published) in enumerate(tables):
        try:
            if wrong := misreadings(table, trial, published):
                misread[seed] = wrong
        except pymim.InputError as error:
            refused[seed] = str(error)
    return misread, refused


def printed(seeds, folder):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        trial, published = study(rng)
        yield saved(Printer(rng, published).rows(), rng, folder), trial, published


def test_journal_layouts(tmp_path):
    misread, refused = outcomes(printed(range(200), tmp_path))
    assert misread == {}
    assert len(refused) < MOST_REFUSED * 200, refused


def test_the_tidy_table_gives_the_same_population(tmp_path):
    def tidied():
        for table, trial, published in printed(range(200, 240), tmp_path):
            write_csv([read_table_quietly(table, trial)[0]], tmp_path / "tidy.csv")
            yield tmp_path / "tidy.csv", trial, published

    misread, refused = outcomes(tidied())
    assert misread == {}
    assert len(refused) < MOST_REFUSED * 40, refused


def test_another_population_is_seen_to_differ(tmp_path):
    ((table, trial, published),) = printed([0], tmp_path)
    swapped = published.assign(
        SEX=published["SEX"].map({"F": "M", "M": "F"}), AGE=published["AGE"] + 1
    )
    assert misreadings(table, trial, swapped) == [
        "AGE mean",
        "SEX proportion F",
        "SEX proportion M",
    ]


def from_tableone(seeds, folder):
    from tableone import TableOne

    for seed in seeds:
        rng = np.random.default_rng(seed)
        trial, published = study(rng)
        if (published["KIND"] == "None").any():  # tableone itself adds the missing to that level
            published = published.dropna(subset="KIND").reset_index(drop=True)
        has_arms = published["ARM"].nunique() > 1
        table = TableOne(
            published,
            [*COLUMNS, "WEIGHT"],
            categorical=COLUMNS[2:],
            groupby="ARM" if has_arms else None,
            nonnormal=["CRP"],
            pval=has_arms and pick(rng, True, False),
            smd=has_arms and pick(rng, True, False),
            overall=not has_arms or pick(rng, True, False),
            include_null=pick(rng, True, False),
        )
        path = folder / pick(rng, "table.csv", "table.xlsx", "table.md", "table.txt", "frame")
        if path.suffix in (".csv", ".xlsx"):
            (table.to_csv if path.suffix == ".csv" else table.to_excel)(path)
        elif path.suffix:
            path.write_text(
                table.tabulate(tablefmt="github") if path.suffix == ".md" else str(table)
            )
        yield path if path.suffix else table.tableone, trial, published


@pytest.mark.filterwarnings("ignore")
def test_the_output_of_tableone(tmp_path):
    misread, refused = outcomes(from_tableone(range(40), tmp_path))
    assert misread == {}
    assert len(refused) < MOST_REFUSED * 40, refused


ARSENAL = """
for (path in Sys.glob("*.data")) {
  rows <- read.csv(path, na.strings = "", colClasses = c(ECOG = "factor", SEX = "character"))
  style <- as.integer(sub("[.]data", "", basename(path))) %% 4
  arm <- if (length(unique(rows$ARM)) > 1) "ARM"
  total <- style != 1 || is.null(arm)
  table <- arsenal::tableby(reformulate(names(rows)[1:7], arm), rows, total = total)
  shown <- summary(table, text = list(TRUE, FALSE, NULL, TRUE)[[style + 1]])
  out <- sub("data$", "txt", path)
  if (style == 3) capture.output(shown, file = out) else write.csv(as.data.frame(shown), out)
}
"""


def from_arsenal(seeds, folder):
    studies = {seed: study(np.random.default_rng(seed)) for seed in seeds}
    for seed, (_, published) in studies.items():
        published.to_csv(folder / f"{seed}.data", index=False)
    need(
        run_r('if (!"arsenal" %in% .packages(TRUE)) cat("No arsenal.")', folder), "PYMIM_REQUIRE_R"
    )
    run_r(ARSENAL, folder)
    return [(folder / f"{seed}.txt", *pair) for seed, pair in studies.items()]


@pytest.mark.r
def test_the_output_of_arsenal(tmp_path):
    misread, refused = outcomes(from_arsenal(range(40), tmp_path))
    assert misread == {}
    assert len(refused) < MOST_REFUSED * 40, refused
