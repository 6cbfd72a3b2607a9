"""The effects of an analysis in the order in which they are shown, each with its kind."""

import math

from pymim.outcomes.measures import MEASURES
from pymim.stages.effects import critical_value
from pymim.support.display import Document

# What follows the contrast in a row's label.
NOTES = {
    "indirect": ", indirect",
    "unanchored": ", unanchored",
    "direct": "",
    "in the target": ", in the target",
    "published": ", published",
    "naive": ", naive (unadjusted)",
    "overall": ", overall",
    "population": ", in the population",
    "unadjusted": ", unadjusted in trial",
}


def estimated_rows(document: Document) -> list[tuple[str, Document]]:
    """An indirect effect leads."""
    comparator = document["comparator"]
    if comparator and comparator["anchor"] is None:
        return [("unanchored", row) for row in document["indirect"]]
    own = [("in the target" if comparator else "direct", row) for row in document["effects"]]
    return [("indirect", row) for row in document["indirect"]] + own


def _published_row(document: Document) -> list[Document]:
    published = document["comparator"]
    if not published or published["anchor"] is None:
        return []
    half = critical_value(document["settings"]["conf_level"], None) * published["std_error"]
    figures = {name: published[name] for name in ("estimate", "std_error")}
    figures |= {"conf_low": published["estimate"] - half, "conf_high": published["estimate"] + half}
    labels = {name: document["effects"][0][name] for name in ("scale", "outcome")}
    return [{"contrast": f"{published['label']} vs {published['anchor']}"} | labels | figures]


def _with_ratios(row: Document) -> Document:
    if "ratio" in row or not MEASURES[row["scale"]].is_ratio or abs(row["conf_high"]) > 700:
        return row
    logs = {"ratio": "estimate", "ratio_low": "conf_low", "ratio_high": "conf_high"}
    return row | {name: math.exp(row[source]) for name, source in logs.items()}


def all_rows(document: Document) -> list[tuple[str, Document]]:
    beside = {"published": _published_row(document)}
    beside |= {
        kind: document.get(kind, []) for kind in ("naive", "overall", "population", "unadjusted")
    }
    rows = estimated_rows(document) + [(kind, row) for kind, own in beside.items() for row in own]
    return [(kind, _with_ratios(row)) for kind, row in rows]


def cox_words(ties: str) -> str:
    return f"Cox model, {ties.capitalize()} ties"
